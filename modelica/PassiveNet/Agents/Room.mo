within PassiveNet.Agents;
model Room "A room with a window and an outer wall, under the weather"
  extends PassiveNet.Interfaces.Agent(
    u(unit = "W", nominal = 1000), y(unit = "K", displayUnit = "degC", nominal = 300));
  input Real T_out(unit = "K", displayUnit = "degC", start = 278.15) "Outside temperature";
  input Real sun(unit = "W/m2", start = 0) "Solar irradiance";
  parameter Real C_air(unit = "J/K", min = 0) = 3e5 "Heat capacity of the air and furniture";
  parameter Real C_wall(unit = "J/K", min = 0) = 4e6 "Heat capacity of the wall";
  parameter Real G_in(unit = "W/K", min = 0) = 250 "Conductance from the air to the wall";
  parameter Real G_out(unit = "W/K", min = 0) = 20 "Conductance from the wall to the outside";
  parameter Real G_window(unit = "W/K", min = 0) = 15 "Conductance of the window and of leaks";
  parameter Real A_sun(unit = "m2", min = 0) = 1 "Area through which the sun heats the air";
  parameter Real Q(unit = "W") = 100 "Heat from people and machines";
  parameter Real T0(unit = "K", displayUnit = "degC", min = 0) = 293.15 "Initial temperature";
  Real T_air(unit = "K", displayUnit = "degC", nominal = 300, start = T0, fixed = true)
    "Air temperature";
  Real T_wall(unit = "K", displayUnit = "degC", nominal = 300, start = T0, fixed = true)
    "Wall temperature";
equation
  C_air*der(T_air) = u + Q + A_sun*sun - G_window*(T_air - T_out) - G_in*(T_air - T_wall);
  C_wall*der(T_wall) = G_in*(T_air - T_wall) - G_out*(T_wall - T_out);
  y = T_air;
  annotation (Documentation(info = "<html>
<p>The input <code>u</code> is the heat flow into the air. Under constant weather the room is
output-strictly MEIP, and rests at y = T_out + (u + Q + A_sun&middot;sun)/G, where
G = G_window + G_in&middot;G_out/(G_in + G_out).</p>
</html>"));
end Room;
