within PassiveNet.Electrical;
model Inductor "A linear inductor"
  extends PassiveNet.Interfaces.OnePort;
  parameter Real L(unit = "H", min = 0) = 1 "Inductance";
equation
  L*der(i) = v;
  annotation (Documentation(info = "<html>
<p>MEIP from v to i: it is an integrator, with the storage L(i &minus; i*)&sup2;/2.</p>
</html>"));
end Inductor;
