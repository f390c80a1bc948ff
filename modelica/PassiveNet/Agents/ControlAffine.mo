within PassiveNet.Agents;
model ControlAffine "The control-affine form dx/dt = -f(x) + g(x) (u + w), y = h(x)"
  extends PassiveNet.Interfaces.Agent(u(unit = "1"), y(unit = "1"));
  parameter Real f1(unit = "1/s", min = 0) = 1 "Linear coefficient of f/g";
  parameter Real f3(unit = "1/s", min = 0) = 1 "Cubic coefficient of f/g";
  parameter Real g0(unit = "1", min = 0) = 1 "Value of g at zero";
  parameter Real g2(unit = "1", min = 0) = 0.5 "Quadratic coefficient of g";
  parameter Real h1(unit = "1", min = 0) = 1 "Linear coefficient of h";
  parameter Real h3(unit = "1", min = 0) = 0.2 "Cubic coefficient of h";
  parameter Real w(unit = "1") = 0 "Constant disturbance at the input";
  parameter Real x0(unit = "1") = 0 "Initial state";
  Real x(unit = "1", start = x0, fixed = true) "State";
  Real f = g*(f1*x + f3*x^3) "Drift";
  Real g = g0 + g2*x^2 "Input gain";
  Real h = h1*x + h3*x^3 "Output map";
equation
  der(x) = -f + g*(u + w);
  y = h;
  annotation (Documentation(info = "<html>
<p>The form of the paper's Proposition 1, with polynomials for f, g and h. The disturbance enters
with the input.</p>
<p>MEIP by that proposition for g0 &gt; 0: g is positive, f/g and h are continuous and rise with x,
and h is unbounded. The storage is the integral of (h(s) &minus; h(x*))/g(s) from x* to x. At rest,
u = f1 x + f3 x&sup3; &minus; w.</p>
</html>"));
end ControlAffine;
