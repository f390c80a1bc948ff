within PassiveNet.Agents;
model Cell "A lithium-ion cell under load, with a balancing current"
  extends PassiveNet.Interfaces.Agent(u(unit = "A"), y(unit = "V"));
  parameter Real Q(unit = "A.h", min = 0) = 50 "Capacity";
  parameter Real R0(unit = "Ohm", min = 0) = 1e-3 "Series resistance";
  parameter Real R1(unit = "Ohm", min = 0) = 5e-4 "Resistance of the polarisation";
  parameter Real T1(unit = "s", min = 0) = 10 "Time constant of the polarisation";
  parameter Real I_load(unit = "A") = 1 "Current that the pack's load draws";
  parameter Real soc0(unit = "1", min = 0, max = 1) = 0.8 "Initial state of charge";
  Real soc(unit = "1", start = soc0, fixed = true) "State of charge";
  Real v1(unit = "V", nominal = 0.01, start = 0, fixed = true) "Voltage of the polarisation";
equation
  assert(soc > 0 and soc < 1, "The cell is empty, or overcharged.");
  3600*Q*der(soc) = u - I_load;
  T1*der(v1) = R1*(u - I_load) - v1;
  y = 3.3 + 0.8*soc - 0.3*exp(-40*soc) + v1 + R0*(u - I_load);
  annotation (Documentation(info = "<html>
<p>The input is the balancing current into the cell, and the output its terminal voltage. A held
input ends on a ramp, at 0.8(u &minus; I_load)/(3600&middot;Q) until the cell is nearly empty.
It is MEIP: a capacitor whose voltage rises with its charge, in series with passive parts.</p>
</html>"));
end Cell;
