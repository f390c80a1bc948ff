within PassiveNet.Agents;
model Generator "A synchronous generator: the swing equation, with a droop governor"
  extends PassiveNet.Interfaces.Agent(u(unit = "1"), y(unit = "Hz", nominal = 50));
  parameter Real H(unit = "s", min = 0) = 4 "Inertia constant";
  parameter Real D(unit = "1", min = 0) = 1 "Damping, per unit";
  parameter Real R(unit = "1", min = 0) = 0.05 "Droop, per unit";
  parameter Real T_g(unit = "s", min = 0) = 0.5 "Time constant of the governor and turbine";
  parameter Real P_set(unit = "1") = 0.8 "Power set point, per unit";
  parameter Real P_load(unit = "1") = 0.8 "Local load, per unit";
  parameter Real f_n(unit = "Hz", min = 0) = 50 "Nominal frequency";
  Real slip(unit = "1", nominal = 0.01, start = 0, fixed = true) "Relative deviation of frequency";
  Real P_m(unit = "1", start = P_set, fixed = true) "Mechanical power, per unit";
equation
  2*H*der(slip) = P_m - P_load + u - D*slip;
  T_g*der(P_m) = P_set - slip/R - P_m;
  y = f_n*(1 + slip);
  annotation (Documentation(info = "<html>
<p>The input is the power received from the network, per unit, and the output the frequency.</p>
<p>Output-strictly MEIP for D &gt; 0: the rotor and the governor are passive lags in negative
feedback. The steady-state curve is y = f_n(1 + (u + P_set &minus; P_load)/(D + 1/R)).</p>
</html>"));
end Generator;
