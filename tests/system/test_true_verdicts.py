"""Networks whose verdict is easy to get wrong, from Modelica text to the result."""

import networkx as nx
import numpy as np
import pytest

import passivenet_fmi as pn
from tests.support import truth

MODELS = """
model Basin "It drains only above its weir"
  input Real u; output Real y;
  parameter Real weir = 5, q = 0, h0 = 2;
  Real h(start = h0, fixed = true);
equation
  der(h) = u + q - max(h - weir, 0);
  y = h;
end Basin;

model Profile "A speed that no input moves"
  input Real u; output Real y;
equation
  y = (if time < 20 then 20 elseif time < 60 then 25 else 15) + 0*u;
end Profile;
"""
DRAGS = (3e-4, 4e-4, 2.5e-4)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "Models.mo"
    path.write_text(MODELS)
    return path


def run(agents, **options):
    network = pn.Network(agents, nx.path_graph(len(agents)))
    return pn.run(pn.Scenario(network, epsilon=0.1), **options)


@pytest.mark.parametrize(
    ("method", "passivate"),
    [("certified", False), ("certified", True), ("lti", False), ("three-experiment", False)],
)
def test_a_basin_that_may_rest_anywhere_below_its_weir_is_uncertified(source, method, passivate):
    rows = {"basin": {}, "drain": {"weir": 0, "q": 1.95, "h0": 1.95}}
    options = {"source": source, "input_range": (0, 2), "passivate": passivate}
    agents = [pn.ModelicaAgent("Basin", name=n, parameters=p, **options) for n, p in rows.items()]
    result = run(agents, method=method)
    assert (result.verdict, result.bound) == ("uncertified", None)
    assert "'basin' rests at many outputs while its input is at the limit 0" in result.reason


def platoon(source, **options):
    followers = [
        pn.ModelicaAgent(
            "PassiveNet.Agents.Vehicle",
            name=f"t{i}",
            parameters={"c": c, "w": 0.1, "v0": 20},
            **options,
        )
        for i, c in enumerate(DRAGS)
    ]
    return [pn.ModelicaAgent("Profile", source=source, name="lead"), *followers]


def test_a_leader_is_followed_whatever_the_store_holds(source):
    limited = platoon(source, input_range=(-3, 1))
    first = run(limited, fresh=True)
    run(platoon(source))
    pn.synthesize(pn.Network(limited, nx.cycle_graph(4)), epsilon=0.3)
    again = run(limited)
    assert (again.edges, again.bound, again.warnings) == (first.edges, first.bound, first.warnings)

    curves = [truth.leader(15), *(truth.vehicle(c, 0.1) for c in DRAGS)]
    true, gain = truth.Truth(curves, truth.wire(nx.path_graph(4))), first.edges[0].gain
    assert first.verdict == "met"
    assert true.error(gain) <= first.bound <= 0.1 < true.error(gain / 1.02)
    assert any("'lead' has no effect" in warning for warning in first.warnings)
    assert np.abs(first.agents[0].samples).max() < 100


def test_probing_says_that_an_input_has_no_effect(source):
    result = pn.probe(pn.ModelicaAgent("Profile", source=source, name="lead"))
    assert result.ignores_input and "'lead' has no effect" in result.warnings[0]
    assert max(abs(u) for u, _ in result.agent.samples) == pytest.approx(1, rel=0.01)


def test_integrators_that_start_apart_are_not_said_to_need_no_coupling():
    model = "PassiveNet.Agents.Integrator"
    result = run([pn.ModelicaAgent(model, name=f"x{y}", parameters={"y0": y}) for y in (0, 100)])
    assert result.verdict == "met"
    assert any("under any positive gain" in warning for warning in result.warnings)
    assert not any("without coupling" in warning for warning in result.warnings)
