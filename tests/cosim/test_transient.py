from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.cosim.transient import TransientMeter
from passivenet_fmi.model.goal import Goal
from tests.support.truth import wire


@pytest.mark.parametrize("norm", ["euclidean", "max"])
@pytest.mark.parametrize(("aside", "peak"), [(0.0, 2.0), (0.5, 0.105)])
def test_the_goal_can_be_reached_between_two_readings(norm, aside, peak):
    wiring = wire(nx.path_graph(3))
    first, *path = np.array([[1, 0, aside], [-2, 0, aside], [0, 0, 0]], dtype=float)
    loop = SimpleNamespace(
        wiring=wiring,
        state=SimpleNamespace(time=0.0),
        edge_errors=wiring.edge_errors(first),
        errors_of=wiring.edge_errors,
        sampled=True,
        asked=np.zeros(3),
    )
    meter = TransientMeter(loop, Goal(0.1, norm))
    for loop.reading in enumerate(path, start=1):
        meter.observe(loop.state)
    assert meter.figures.peak_error == pytest.approx(peak)
    assert 1.9 < meter.figures.time_to_goal < 2
