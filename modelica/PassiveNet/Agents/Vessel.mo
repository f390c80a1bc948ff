within PassiveNet.Agents;
model Vessel "A surface vessel in surge, sway and yaw, in a current"
  input Real X(unit = "N", start = 0) "Surge force";
  input Real Y(unit = "N", start = 0) "Sway force";
  input Real N(unit = "N.m", start = 0) "Yaw moment";
  output Real u(unit = "m/s", start = u0, fixed = true) "Surge speed over ground";
  output Real v(unit = "m/s", start = v0, fixed = true) "Sway speed over ground";
  output Real r(unit = "rad/s", start = r0, fixed = true) "Yaw rate";
  output Real x(unit = "m", start = x0, fixed = true) "Distance along the course";
  output Real y(unit = "m", start = y0, fixed = true) "Distance across the course";
  output Real psi(unit = "rad", start = psi0, fixed = true) "Heading from the course";
  parameter Real m_u(unit = "kg", min = 0) = 120 "Mass in surge, with added mass";
  parameter Real m_v(unit = "kg", min = 0) = 180 "Mass in sway, with added mass";
  parameter Real I_z(unit = "kg.m2", min = 0) = 60 "Moment of inertia, with added inertia";
  parameter Real d_u(unit = "N.s/m", min = 0) = 60 "Linear damping in surge";
  parameter Real d_v(unit = "N.s/m", min = 0) = 250 "Linear damping in sway";
  parameter Real d_r(unit = "N.m.s/rad", min = 0) = 400 "Linear damping in yaw";
  parameter Real c_u(unit = "kg/m", min = 0) = 30 "Quadratic drag in surge";
  parameter Real c_v(unit = "kg/m", min = 0) = 100 "Cross-flow drag at the bow, and at the stern";
  parameter Real l_bow(unit = "m", min = 0) = 0.8 "From the centre to the bow's drag";
  parameter Real l_stern(unit = "m", min = 0) = 1.2 "From the centre to the stern's drag";
  parameter Real u_c(unit = "m/s") = 0 "Current along the course";
  parameter Real v_c(unit = "m/s") = 0 "Current across the course";
  parameter Real u0(unit = "m/s") = 0 "Initial surge speed";
  parameter Real v0(unit = "m/s") = 0 "Initial sway speed";
  parameter Real r0(unit = "rad/s") = 0 "Initial yaw rate";
  parameter Real x0(unit = "m") = 0 "Initial distance along the course";
  parameter Real y0(unit = "m") = 0 "Initial distance across the course";
  parameter Real psi0(unit = "rad") = 0 "Initial heading";
  Real u_r(unit = "m/s") "Surge speed through the water";
  Real v_r(unit = "m/s") "Sway speed through the water";
  Real bow(unit = "N") "Cross-flow drag at the bow";
  Real stern(unit = "N") "Cross-flow drag at the stern";
equation
  u_r = u - u_c;
  v_r = v - v_c;
  bow = c_v*abs(v_r + l_bow*r)*(v_r + l_bow*r);
  stern = c_v*abs(v_r - l_stern*r)*(v_r - l_stern*r);
  m_u*der(u) = X + m_v*v_r*r - d_u*u_r - c_u*abs(u_r)*u_r;
  m_v*der(v) = Y - m_u*u_r*r - d_v*v_r - bow - stern;
  I_z*der(r) = N - (m_v - m_u)*u_r*v_r - d_r*r - l_bow*bow + l_stern*stern;
  der(x) = u;
  der(y) = v;
  der(psi) = r;
  annotation (Documentation(info = "<html>
<p>Pair the inputs X, Y, N with the speeds u, v, r, or, for a formation that travels, with the
positions x, y, psi. Positions and the current are in vessel-parallel coordinates: the hull's axes
are taken to lie along the course, which holds while the heading stays small.</p>
<p>MEIP from forces to speeds, within a range of speeds. Damping and drag are the gradient of a convex
function. The Coriolis terms do no work, but they are quadratic, so the difference between two
motions can draw on them. With the default parameters the damping outweighs that while, through
the water, |u| &le; 2 m/s, |v| &le; 0.5 m/s and |r| &le; 0.3 rad/s. A faster hull is unstable on a
straight course, and not monotone.</p>
</html>"));
end Vessel;
