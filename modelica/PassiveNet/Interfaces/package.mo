within PassiveNet;
package Interfaces "Connectors and partial models"
  annotation (Documentation(info = "<html>
<p>What agents and components are built on. None is a complete system, so none is MEIP by
itself.</p>
</html>"));
end Interfaces;
