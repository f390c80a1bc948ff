within PassiveNet.Electrical;
model Ground "The zero of potential"
  PassiveNet.Interfaces.Pin p "Pin at zero volts";
equation
  p.v = 0;
  annotation (Documentation(info = "<html>
<p>MEIP in the trivial sense: its potential is zero at any current, so it takes no power.</p>
</html>"));
end Ground;
