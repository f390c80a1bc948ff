"""Find the gains at which the fitted models make a designed loop unstable."""

from passivenet_fmi.analysis.sampled.loop import Edges
from passivenet_fmi.analysis.stable_gains import FACTORS, unstable_ranges
from passivenet_fmi.report.record import StableGainsResult
from passivenet_fmi.study.stability import LoopUnderTest


def stable_gains(test: LoopUnderTest) -> StableGainsResult | None:
    """None where an agent has no model. Nothing is run."""
    found, design, wiring = test.found, test.found.design, test.network.wiring
    if design.gains is None or not found.dynamics or not test.session.lab.measurable.all():
        return None
    law = test.interconnection.edge_law
    # The library's own controllers are all passive.
    is_passive = design.deployment is None and law.controller.kind != "custom"
    tested = (one.findings for one in found.dynamics.values())
    if is_passive and all(findings.tests and not findings.violations for findings in tested):
        return StableGainsResult(passive=True)
    inputs, outputs = design.inputs, design.outputs
    if inputs is None or outputs is None:
        if found.checked is None or found.checked.settling.failure is not None:
            # Where it would rest is not known, so the edges are linearised at no error.
            inputs = outputs = wiring.offsets
        else:
            inputs, outputs = found.checked.settling.inputs, found.checked.settling.outputs
    identified = test.identify(inputs, outputs)
    if identified.gap is not None:
        return None

    def edges_at(factor: float) -> Edges:
        if law.washout is not None:
            return Edges.linearised(law, factor * test.gains, wiring.edge_errors(outputs))
        own = identified.loop.edges
        return Edges(own.a, own.b, factor * own.c, factor * own.d)

    ranges, certain = unstable_ranges(identified, edges_at, design.deployment)
    largest = float(test.gains.max())
    band, *gains = (
        (largest * low, largest * high) for low, high in [(FACTORS[0], FACTORS[-1]), *ranges]
    )
    return StableGainsResult(band=band, unstable=gains * certain, undecided=gains * (not certain))
