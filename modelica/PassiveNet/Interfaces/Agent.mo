within PassiveNet.Interfaces;
partial model Agent "A system with one input and one output"
  input Real u(start = 0) "Input";
  output Real y "Output";
  annotation (Documentation(info = "<html>
<p>Extend this, give <code>u</code> and <code>y</code> their units, and add equations. Whether the
result is MEIP depends on those equations. It usually is when u&middot;y is the power that flows
into a system that only stores and dissipates energy.</p>
</html>"));
end Agent;
