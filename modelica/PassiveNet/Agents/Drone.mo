within PassiveNet.Agents;
model Drone "A drone in space, with quadratic drag in a wind"
  input Real Fx(unit = "N", start = 0) "Thrust to the east";
  input Real Fy(unit = "N", start = 0) "Thrust to the north";
  input Real Fz(unit = "N", start = 0) "Thrust upwards, beyond what lifts the drone itself";
  output Real vx(unit = "m/s", start = vx0, fixed = true) "Speed to the east";
  output Real vy(unit = "m/s", start = vy0, fixed = true) "Speed to the north";
  output Real vz(unit = "m/s", start = vz0, fixed = true) "Rate of climb";
  output Real x(unit = "m", start = x0, fixed = true) "Position to the east";
  output Real y(unit = "m", start = y0, fixed = true) "Position to the north";
  output Real z(unit = "m", start = z0, fixed = true) "Height";
  parameter Real m(unit = "kg", min = 0) = 1.5 "Mass";
  parameter Real payload(unit = "kg", min = 0) = 0 "Further mass, which the network must lift";
  parameter Real d(unit = "N.s/m", min = 0) = 0.3 "Linear drag of the rotors";
  parameter Real c(unit = "kg/m", min = 0) = 0.05 "Quadratic drag of the body";
  parameter Real k(unit = "N.s/m") = 0 "Side force for each level airspeed, from unequal rotors";
  parameter Real wx(unit = "m/s") = 0 "Wind to the east";
  parameter Real wy(unit = "m/s") = 0 "Wind to the north";
  parameter Real wz(unit = "m/s") = 0 "Updraught";
  parameter Real vx0(unit = "m/s") = 0 "Initial speed to the east";
  parameter Real vy0(unit = "m/s") = 0 "Initial speed to the north";
  parameter Real vz0(unit = "m/s") = 0 "Initial rate of climb";
  parameter Real x0(unit = "m") = 0 "Initial position to the east";
  parameter Real y0(unit = "m") = 0 "Initial position to the north";
  parameter Real z0(unit = "m") = 0 "Initial height";
  constant Real g(unit = "m/s2") = 9.81 "Gravity";
  constant Real calm(unit = "m/s") = 1e-3 "Keeps the airspeed smooth at zero";
  Real drag(unit = "N.s/m") "Drag for each unit of airspeed";
equation
  drag = d + c*sqrt((vx - wx)^2 + (vy - wy)^2 + (vz - wz)^2 + calm^2);
  (m + payload)*der(vx) = Fx - drag*(vx - wx) - k*(vy - wy);
  (m + payload)*der(vy) = Fy - drag*(vy - wy) + k*(vx - wx);
  (m + payload)*der(vz) = Fz - drag*(vz - wz) - payload*g;
  der(x) = vx;
  der(y) = vy;
  der(z) = vz;
  annotation (Documentation(info = "<html>
<p>A point mass whose attitude loop is taken to deliver the thrust at once. Pair the inputs Fx, Fy,
Fz with the speeds vx, vy, vz, or, for a formation that travels, with the positions x, y, z. The drag
depends on the whole airspeed, which couples the three ports.</p>
<p>MEIP from thrust to speed: the drag is the gradient of a convex function, and the side force is
linear and skew, so (m + payload)|v &minus; v*|&sup2;/2 is a storage function about each steady
state.</p>
</html>"));
end Drone;
