within PassiveNet.Agents;
model ThirdOrder "Three equal lags in series, k/(T s + 1)^3"
  extends PassiveNet.Interfaces.Agent(u(unit = "1"), y(unit = "1"));
  parameter Real k(unit = "1", min = 0) = 1 "Steady-state gain";
  parameter Real T(unit = "s", min = 0) = 1 "Time constant of each lag";
  parameter Real w(unit = "1") = 0 "Constant disturbance at the input";
  parameter Real y0(unit = "1") = 0 "Initial output";
  Real x[3](each unit = "1", each start = y0, each fixed = true) "Output of each lag";
equation
  T*der(x[1]) = k*(u + w) - x[1];
  for i in 2:3 loop
    T*der(x[i]) = x[i - 1] - x[i];
  end for;
  y = x[3];
  annotation (Documentation(info = "<html>
<p>Not MEIP: its steady-state curve y = k(u + w) is monotone, but its phase lag passes 90&deg;. It
is short of input passivity by k/4, and no output feedback mends that. A proportional loop around it
is unstable above the gain 8/k.</p>
</html>"));
end ThirdOrder;
