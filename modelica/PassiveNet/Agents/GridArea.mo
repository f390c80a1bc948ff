within PassiveNet.Agents;
model GridArea "An area of a power grid: the swing equation, with the phase angle as its output"
  extends PassiveNet.Interfaces.Agent(u(unit = "1"), y(unit = "rad"));
  parameter Real H(unit = "s", min = 0) = 4 "Inertia constant";
  parameter Real D(unit = "1", min = 0) = 25 "Damping and droop together, per unit";
  parameter Real P_gen(unit = "1") = 1 "Generation at the nominal frequency, per unit";
  parameter Real P_load(unit = "1") = 1 "Load at the nominal frequency, per unit";
  parameter Real f_n(unit = "Hz", min = 0) = 50 "Nominal frequency";
  Real slip(unit = "1", nominal = 0.01, start = 0, fixed = true) "Relative deviation of frequency";
  Real angle(unit = "rad", start = 0, fixed = true) "Phase angle, against the nominal frequency";
  Real f(unit = "Hz") "Frequency";
equation
  2*H*der(slip) = P_gen - P_load + u - D*slip;
  der(angle) = 6.283185307179586*f_n*slip;
  f = f_n*(1 + slip);
  y = angle;
  annotation (Documentation(info = "<html>
<p>The input is the power received over the lines, per unit. A proportional edge is then a line in
the DC approximation, and its gain the line's susceptance.</p>
<p>A held input ends on a ramp of the angle, at 2&pi;&middot;f_n(u + P_gen &minus; P_load)/D.
It is not MEIP, since the angle lags the input by more than a quarter period.</p>
</html>"));
end GridArea;
