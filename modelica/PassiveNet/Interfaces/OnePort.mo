within PassiveNet.Interfaces;
partial model OnePort "A component with two pins and one current"
  Pin p "Positive pin";
  Pin n "Negative pin";
  Real v(unit = "V") "Voltage from p to n";
  Real i(unit = "A") "Current from p to n";
equation
  v = p.v - n.v;
  i = p.i;
  p.i + n.i = 0;
  annotation (Documentation(info = "<html>
<p>The component takes the power v&middot;i. Whether it is MEIP between v and i depends on the
equation that completes it.</p>
</html>"));
end OnePort;
