within PassiveNet.Electrical;
model Capacitor "A linear capacitor"
  extends PassiveNet.Interfaces.OnePort;
  parameter Real C(unit = "F", min = 0) = 1 "Capacitance";
equation
  C*der(v) = i;
  annotation (Documentation(info = "<html>
<p>MEIP from i to v: it is an integrator, with the storage C(v &minus; v*)&sup2;/2.</p>
</html>"));
end Capacitor;
