// Right answer: y = 7 at time 1, with u = 0.
// A replaceable class is extended in place.
model ClassExtends
  model Base
    replaceable model Part
      parameter Real k = 1;
    end Part;
  end Base;
  extends Base;
  model extends Part
    parameter Real more = 6;
  end Part;
  Part part;
  input Real u;
  output Real y;
equation
  y = part.k + part.more + u;
end ClassExtends;
