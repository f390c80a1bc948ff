within PassiveNet.Agents;
model Vehicle "A vehicle with quadratic drag"
  extends PassiveNet.Interfaces.Agent(u(unit = "m/s2"), y(unit = "m/s"));
  parameter Real c(unit = "1/m", min = 0) = 1 "Drag coefficient";
  parameter Real w(unit = "m/s2") = 0 "Constant disturbance, such as wind or slope";
  parameter Real v0(unit = "m/s") = 0 "Initial velocity";
  Real v(unit = "m/s", start = v0, fixed = true) "Velocity";
equation
  der(v) = -c*abs(v)*v + u + w;
  y = v;
  annotation (Documentation(info = "<html>
<p>The input is the commanded acceleration, and the output the velocity. This is the agent of the
paper's case study.</p>
<p>MEIP: the drag c|v|v rises with v, so (v &minus; v*)&sup2;/2 is a storage function about each
steady state. The steady-state curve is u = c|y|y &minus; w.</p>
</html>"));
end Vehicle;
