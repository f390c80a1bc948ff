within PassiveNet.Electrical;
model CurrentSource "Drives a given current out of its positive pin"
  extends PassiveNet.Interfaces.OnePort;
  input Real current(unit = "A") "Current delivered";
equation
  i = -current;
  annotation (Documentation(info = "<html>
<p>Not MEIP: it supplies power. It marks the port through which an agent is driven.</p>
</html>"));
end CurrentSource;
