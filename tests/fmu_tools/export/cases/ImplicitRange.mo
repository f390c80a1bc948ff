// Right answer: y = 6 at time 1, with u = 0.
// The range of a loop follows from what its iterator subscripts.
model ImplicitRange
  parameter Real a[3] = {1, 2, 3};
  Real b[3];
  input Real u;
  output Real y;
equation
  for i loop
    b[i] = a[i];
  end for;
  y = sum(b) + u;
end ImplicitRange;
