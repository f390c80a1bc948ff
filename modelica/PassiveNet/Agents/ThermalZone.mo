within PassiveNet.Agents;
model ThermalZone "A room whose air exchanges heat with a wall and the outside"
  extends PassiveNet.Interfaces.Agent(
    u(unit = "W", nominal = 1000), y(unit = "K", displayUnit = "degC", nominal = 300));
  parameter Real C_air(unit = "J/K", min = 0) = 2e5 "Heat capacity of the air and furniture";
  parameter Real C_wall(unit = "J/K", min = 0) = 5e6 "Heat capacity of the wall";
  parameter Real G_wall(unit = "W/K", min = 0) = 400 "Conductance from the air to the wall";
  parameter Real G_out(unit = "W/K", min = 0) = 50 "Conductance from the air to the outside";
  parameter Real T_out(unit = "K", displayUnit = "degC", min = 0) = 278.15 "Outside temperature";
  parameter Real Q(unit = "W") = 750 "Heat from people, machines and the sun";
  parameter Real T0(unit = "K", displayUnit = "degC", min = 0) = 293.15 "Initial temperature";
  Real T_air(unit = "K", displayUnit = "degC", nominal = 300, start = T0, fixed = true)
    "Air temperature";
  Real T_wall(unit = "K", displayUnit = "degC", nominal = 300, start = T0, fixed = true)
    "Wall temperature";
equation
  C_air*der(T_air) = u + Q - G_out*(T_air - T_out) - G_wall*(T_air - T_wall);
  C_wall*der(T_wall) = G_wall*(T_air - T_wall);
  y = T_air;
  annotation (Documentation(info = "<html>
<p>The input is the heat flow into the air, and the output the air's temperature.</p>
<p>Output-strictly MEIP: the sum of C(T &minus; T*)&sup2;/2 over air and wall is a storage function,
and each conductance dissipates it. The steady-state curve is y = T_out + (u + Q)/G_out.</p>
</html>"));
end ThermalZone;
