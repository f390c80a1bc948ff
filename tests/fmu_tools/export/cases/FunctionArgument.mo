// Right answer: y = 9 at time 1, with u = 0.
// A function is passed to a function. To refuse it is right too.
model FunctionArgument
  partial function Curve
    input Real x;
    output Real f;
  end Curve;
  function square
    extends Curve;
  algorithm
    f := x*x;
  end square;
  function atThree
    input Curve g;
    output Real f;
  algorithm
    f := g(3);
  end atThree;
  Real nine = atThree(square);
  input Real u;
  output Real y;
equation
  y = nine + u;
end FunctionArgument;
