within PassiveNet.Agents;
model Motor "A torque-controlled motor with viscous and dry friction"
  extends PassiveNet.Interfaces.Agent(u(unit = "N.m"), y(unit = "rad/s"));
  parameter Real J(unit = "kg.m2", min = 0) = 0.05 "Moment of inertia";
  parameter Real b(unit = "N.m.s/rad", min = 0) = 0.1 "Viscous friction";
  parameter Real tau_c(unit = "N.m", min = 0) = 0.5 "Dry friction";
  parameter Real omega_c(unit = "rad/s", min = 0) = 0.01 "Speed over which dry friction builds up";
  parameter Real tau_load(unit = "N.m") = 0 "Constant load";
  parameter Real omega0(unit = "rad/s") = 0 "Initial speed";
  Real omega(unit = "rad/s", start = omega0, fixed = true) "Speed";
equation
  J*der(omega) = u - tau_load - b*omega - tau_c*tanh(omega/omega_c);
  y = omega;
  annotation (Documentation(info = "<html>
<p>The input is the torque, and the output the speed. The output hardly moves until the torque
overcomes the dry friction.</p>
<p>MEIP: friction rises with speed, so J(&omega; &minus; &omega;*)&sup2;/2 is a storage function.
There is no Stribeck dip, which would break that. At rest, u = tau_load + b y + tau_c
tanh(y/omega_c).</p>
</html>"));
end Motor;
