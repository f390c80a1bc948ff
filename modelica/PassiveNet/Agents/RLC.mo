within PassiveNet.Agents;
model RLC "A bus capacitor that feeds an inductive load, built from connectors"
  extends PassiveNet.Interfaces.Agent(u(unit = "A"), y(unit = "V"));
  parameter Real R(unit = "Ohm", min = 0) = 2 "Resistance of the load";
  parameter Real L(unit = "H", min = 0) = 0.5 "Inductance of the load";
  parameter Real C(unit = "F", min = 0) = 0.25 "Capacitance of the bus";
  parameter Real I(unit = "A") = 0 "Constant current into the bus";
  PassiveNet.Electrical.CurrentSource source "Delivers the input and the constant current";
  PassiveNet.Electrical.Capacitor capacitor(C = C, v(start = 0, fixed = true)) "The bus";
  PassiveNet.Electrical.Resistor resistor(R = R) "The load's resistance";
  PassiveNet.Electrical.Inductor inductor(L = L, i(start = 0, fixed = true))
    "The load's inductance";
  PassiveNet.Electrical.Ground ground "The return conductor";
equation
  connect(source.p, capacitor.p);
  connect(capacitor.p, resistor.p);
  connect(resistor.n, inductor.p);
  connect(inductor.n, ground.p);
  connect(capacitor.n, ground.p);
  connect(source.n, ground.p);
  source.current = u + I;
  y = capacitor.v;
  annotation (Documentation(info = "<html>
<p>The input is the current into the bus, and the output its voltage.</p>
<p>MEIP: u&middot;y is the power into a circuit of passive parts, and the energy of the deviations
in the capacitor and the inductor is a storage function. The steady-state curve is y = R(u + I).</p>
</html>"));
end RLC;
