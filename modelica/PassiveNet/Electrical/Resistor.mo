within PassiveNet.Electrical;
model Resistor "A linear resistor"
  extends PassiveNet.Interfaces.OnePort;
  parameter Real R(unit = "Ohm", min = 0) = 1 "Resistance";
equation
  v = R*i;
  annotation (Documentation(info = "<html>
<p>MEIP: it stores nothing, and v rises with i.</p>
</html>"));
end Resistor;
