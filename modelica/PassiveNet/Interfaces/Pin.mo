within PassiveNet.Interfaces;
connector Pin "An electrical terminal"
  Real v(unit = "V") "Potential";
  flow Real i(unit = "A") "Current into the component";
  annotation (Documentation(info = "<html>
<p>Not an agent, so neither MEIP nor otherwise. Connections conserve power, which is why a circuit
of passive parts is passive.</p>
</html>"));
end Pin;
