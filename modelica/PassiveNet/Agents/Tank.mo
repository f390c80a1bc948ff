within PassiveNet.Agents;
model Tank "A tank that drains through an orifice"
  extends PassiveNet.Interfaces.Agent(u(unit = "m3/s", nominal = 0.01), y(unit = "m"));
  parameter Real A(unit = "m2", min = 0) = 1 "Cross-section";
  parameter Real a(unit = "m2", min = 0) = 0.005 "Effective area of the outlet";
  parameter Real q(unit = "m3/s") = 0.02 "Constant inflow";
  parameter Real h_laminar(unit = "m", min = 0) = 0.001 "Level below which the outflow is linear";
  parameter Real h0(unit = "m") = 1 "Initial level";
  constant Real g(unit = "m/s2") = 9.81 "Gravity";
  Real h(unit = "m", start = h0, fixed = true) "Level above the water outside the outlet";
  Real outflow(unit = "m3/s") "Flow through the outlet";
equation
  outflow = a*sqrt(2*g)*h/sqrt(sqrt(h^2 + h_laminar^2));
  A*der(h) = u + q - outflow;
  y = h;
  annotation (Documentation(info = "<html>
<p>The input is the flow that is pumped in, and the output the level. The outflow follows
Torricelli's law, with a finite slope at zero. The outlet is under water, so it flows backwards at a
negative level.</p>
<p>MEIP: the outflow rises with the level and is unbounded, so A(h &minus; h*)&sup2;/2 is a storage
function. At rest, u = outflow(y) &minus; q.</p>
</html>"));
end Tank;
