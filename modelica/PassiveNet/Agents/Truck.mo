within PassiveNet.Agents;
model Truck "A truck whose drive follows the commanded acceleration with a lag"
  extends PassiveNet.Interfaces.Agent(u(unit = "m/s2"), y(unit = "m"));
  parameter Real c(unit = "1/m", min = 0) = 3e-4 "Air drag, over the mass";
  parameter Real T(unit = "s", min = 0) = 0.4 "Time constant of the drive";
  parameter Real a_cruise(unit = "m/s2") = 0.12 "Acceleration that the drive gives with no command";
  parameter Real grade(unit = "1") = 0 "Slope of the road, as rise over run";
  parameter Real x0(unit = "m") = 0 "Initial position";
  parameter Real v0(unit = "m/s") = 20 "Initial velocity";
  Real x(unit = "m", start = x0, fixed = true) "Position";
  Real v(unit = "m/s", start = v0, fixed = true) "Velocity";
  Real a(unit = "m/s2", start = 0, fixed = true) "Acceleration that follows the command";
equation
  der(x) = v;
  der(v) = a + a_cruise - 9.81*grade - c*abs(v)*v;
  T*der(a) = u - a;
  y = x;
  annotation (Documentation(info = "<html>
<p>The output is the position, so a held input ends on a ramp. The input that keeps the velocity v
is u = c|v|v + 9.81&middot;grade &minus; a_cruise. It is not MEIP, since the position lags the
input by more than a quarter period, so it needs an edge filter with a lead.</p>
</html>"));
end Truck;
