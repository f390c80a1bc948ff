within PassiveNet;
package Electrical "The parts of the RLC agent"
  annotation (Documentation(info = "<html>
<p>Ideal circuit elements. All but the source are MEIP.</p>
</html>"));
end Electrical;
