within;
package PassiveNet "Agents with one input and one output, for networks with diffusive coupling"
  annotation (version = "0.1.0", Documentation(info = "<html>
<p>Each model in <code>Agents</code> has an input <code>u</code> and an output <code>y</code>. The
library needs no other library.</p>
<p>An agent is <b>MEIP</b> (maximal equilibrium-independent passive) when it is passive about each
of its steady states, and its steady-state pairs (u, y) form a maximal monotone curve. A network of
MEIP agents with output-strictly MEIP edge controllers converges. See Sharf, Koch, Zelazo and
Allg&ouml;wer, &quot;Model-Free Practical Cooperative Control for Diffusively Coupled
Systems&quot;. Each class says whether it is MEIP, and why.</p>
</html>"));
end PassiveNet;
