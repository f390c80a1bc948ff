within PassiveNet;
package Agents "Agents to couple in a network"
  annotation (Documentation(info = "<html>
<p>All are MEIP but <code>Unstable</code> and <code>ThirdOrder</code>, which show the two ways of
being short of passivity.</p>
</html>"));
end Agents;
