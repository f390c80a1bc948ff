within PassiveNet.Agents;
model FirstOrder "A first-order lag"
  extends PassiveNet.Interfaces.Agent(u(unit = "1"), y(unit = "1"));
  parameter Real k(unit = "1", min = 0) = 1 "Steady-state gain";
  parameter Real T(unit = "s", min = 0) = 1 "Time constant";
  parameter Real w(unit = "1") = 0 "Constant disturbance at the input";
  parameter Real y0(unit = "1") = 0 "Initial output";
  Real x(unit = "1", start = y0, fixed = true) "State";
equation
  T*der(x) = k*(u + w) - x;
  y = x;
  annotation (Documentation(info = "<html>
<p>Output-strictly MEIP for k &gt; 0, with the storage T(x &minus; x*)&sup2;/(2k). The steady-state
curve is y = k(u + w).</p>
</html>"));
end FirstOrder;
