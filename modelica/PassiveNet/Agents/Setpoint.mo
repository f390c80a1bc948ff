within PassiveNet.Agents;
model Setpoint "An output that no input moves"
  extends PassiveNet.Interfaces.Agent;
  parameter Real setpoint = 0 "Initial output";
  parameter Real rate = 0 "Change of the output in a second";
  Real x(start = setpoint, fixed = true) "State";
equation
  der(x) = rate;
  y = x;
  annotation (Documentation(info = "<html>
<p>This stands for a scenario's set point in an SSP archive. With no rate it is MEIP: its curve has
one output for every input.</p>
</html>"));
end Setpoint;
