within PassiveNet.Agents;
model Integrator "An integrator with a constant disturbance"
  extends PassiveNet.Interfaces.Agent(u(unit = "1"), y(unit = "1"));
  parameter Real k(unit = "1/s", min = 0) = 1 "Gain";
  parameter Real w(unit = "1") = 0 "Constant disturbance at the input";
  parameter Real y0(unit = "1") = 0 "Initial output";
  Real x(unit = "1", start = y0, fixed = true) "State";
equation
  der(x) = k*(u + w);
  y = x;
  annotation (Documentation(info = "<html>
<p>MEIP, but not strictly: it is lossless, with the storage (x &minus; x*)&sup2;/(2k). It rests at
any output when u = &minus;w, and that vertical line is maximal monotone.</p>
</html>"));
end Integrator;
