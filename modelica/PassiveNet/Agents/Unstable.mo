within PassiveNet.Agents;
model Unstable "An unstable first-order system, 1/(s - a)"
  extends PassiveNet.Interfaces.Agent(u(unit = "1/s"), y(unit = "1"));
  parameter Real a(unit = "1/s", min = 0) = 1 "Rate of growth";
  parameter Real w(unit = "1/s") = 0 "Constant disturbance at the input";
  parameter Real y0(unit = "1") = 0 "Initial output";
  Real x(unit = "1", start = y0, fixed = true) "State";
equation
  der(x) = a*x + u + w;
  y = x;
  annotation (Documentation(info = "<html>
<p>Not MEIP: it is unstable, and its steady-state curve u = &minus;a y &minus; w falls. It is short
of output passivity by a, so the feedback u = v &minus; &nu;y with &nu; &gt; a makes it MEIP.</p>
</html>"));
end Unstable;
