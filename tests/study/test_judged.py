"""`synthesize` never hands over an unsettled or unproven design in silence."""

import networkx as nx
import pytest

import passivenet_fmi as pn


def ring(model, loads):
    agents = [
        pn.ModelicaAgent(f"PassiveNet.Agents.{model}", name=f"a{i}", parameters={"w": w})
        for i, w in enumerate(loads)
    ]
    return pn.Network(agents, nx.cycle_graph(len(loads)))


@pytest.mark.parametrize("options", [{"method": "fixed", "gain": 100}, {}], ids=["fixed", "proven"])
def test_a_loop_that_does_not_settle(options, caplog):
    # The ring's largest eigenvalue is 4, and three equal lags oscillate from a loop gain of 8.
    design = pn.synthesize(ring("ThirdOrder", range(6)), epsilon=0.05, **options)
    assert design.gains.min() > 2
    assert "does not settle" in design.reason
    assert design.reason in design.warnings and design.reason in caplog.messages


def test_gains_that_miss_and_gains_that_meet_without_proof(caplog):
    # Two lags with loads 2 apart rest 2/(1 + 2·gain) apart.
    pair = ring("FirstOrder", [1.0, -1.0])
    missed = pn.synthesize(pair, epsilon=0.1, method="fixed", gain=2)
    assert "error of 0.4" in missed.reason or "error of 0.3999" in missed.reason
    assert missed.reason in pn.simulate(pair, missed, stop=0.1).warnings[0]

    met = pn.synthesize(pair, epsilon=0.1, method="fixed", gain=20)
    assert met.reason is None and "not proven" in caplog.messages[-1]
    assert caplog.messages[-1] in met.warnings


def test_a_sound_design_is_quiet_and_an_unchecked_one_says_so(caplog):
    pair = ring("FirstOrder", [1.0, -1.0])
    design = pn.synthesize(pair, epsilon=0.1)
    assert (design.reason, design.warnings, caplog.messages) == (None, (), [])
    assert "not co-simulated" in pn.synthesize(pair, epsilon=0.1, check=False).warnings[0]
