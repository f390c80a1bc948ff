import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.cosim.checking import Checked
from passivenet_fmi.cosim.settling import Settling
from passivenet_fmi.model.goal import Goal, Transient
from passivenet_fmi.study.stability import Stability
from passivenet_fmi.study.verdict import judge
from passivenet_fmi.synthesis.design import Design
from tests.support import truth


def judged(bound, error=None, failure=None):
    design = Design(method="certified", epsilon=1.0, gains=np.ones(1), bound=bound)
    found = Stability(design)
    if error is not None:
        state = {"inputs": np.zeros(2), "outputs": np.array([error, 0.0])}
        settling = Settling(failure=failure, time=1.0, uncertainty=1e-6, **state)
        found.checked = Checked(settling, None, np.ones(2), Transient(1.0, 1.0, 1.0))
    return judge(found, Goal(1.0), truth.wire(nx.path_graph(2)), passivated=False)


@pytest.mark.parametrize(
    ("arguments", "verdict", "convergence"),
    [
        ((0.9, 0.8), "met", "observed"),
        ((None, 1.01), "missed", "observed"),
        ((0.9, 0.8, "it oscillates"), "not-settled", None),
        ((0.9,), "steady-state-certified", "assumed"),
        ((1.1,), "uncertified", None),
        ((None,), "uncertified", None),
    ],
)
def test_each_verdict(arguments, verdict, convergence):
    judgement = judged(*arguments)
    assert (judgement.verdict, judgement.convergence) == (verdict, convergence)
    assert (judgement.error is None) == (convergence != "observed")


@pytest.mark.parametrize(("error", "verdict"), [(0.95, "met"), (1.5, "missed")])
def test_a_bound_that_the_co_simulation_refutes_is_withdrawn(error, verdict):
    judgement = judged(0.9, error)
    assert (judgement.verdict, judgement.bound) == (verdict, None)
    assert "withdrawn" in judgement.warnings[0]


def test_a_verdict_too_close_to_call_is_said_to_be():
    assert "could as well be the other" in judged(None, 1 - 5e-7).warnings[0]
    assert judged(1.0, 1 - 5e-7).warnings == judged(None, 0.99).warnings == ()
