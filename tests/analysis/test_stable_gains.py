"""The range of unstable gains, against closed forms and python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

from passivenet_fmi.analysis.dynamics import Findings, LinearModel, LocalDynamics
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.analysis.stable_gains import unstable_ranges
from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.model.deployment import Deployment
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.wiring import Wiring

GAIN = 10.0
LAGS = [6.0], [1, 6, 11, 6]


def model(top, bottom, delay=0.0):
    residues, poles, direct = signal.residue(top, bottom)
    return LinearModel(tuple(poles + 0j), tuple(residues + 0j), float(sum(direct)), delay)


def unstable(own, agents=4, deployment=None):
    """On a ring of an even number of like agents, the Laplacian's eigenvalues reach 4."""
    ends, shape = np.arange(agents), (agents, own.ports) if own.ports > 1 else agents
    names = tuple(map(str, ends))
    wiring = Wiring(names, ends, np.roll(ends, 1), np.zeros(shape), np.ones(own.ports))
    found = LocalDynamics(Findings(1, 0, None, None, (0.01, 100.0), ""), own)
    identified = IdentifiedLoop(
        dict.fromkeys(range(agents), found),
        Interconnection(wiring, Proportional()),
        np.full(agents, GAIN),
        np.zeros(shape),
    )
    edges = identified.loop.edges
    ranges, certain = unstable_ranges(
        identified, lambda factor: replace(edges, d=factor * edges.d), deployment
    )
    return (GAIN * np.ravel(ranges)).tolist(), certain


@pytest.mark.parametrize(("agents", "certain"), [(4, True), (100, False)])
def test_third_order_lags_are_unstable_above_their_gain_margin(agents, certain):
    limit = control.margin(control.tf(*LAGS))[0] / 4
    assert unstable(model(*LAGS), agents) == (pytest.approx([limit, 100], rel=0.02), certain)


def test_a_dead_time_limits_the_gain_of_integrators():
    limit = np.pi / 2 / 0.3 / 4
    assert unstable(model([1], [1, 0], 0.3))[0] == pytest.approx([limit, 100], rel=0.012)


def test_feedthrough_is_stable_in_a_continuous_loop_and_not_in_a_sampled_one():
    own = model([1, 2], [1, 1])
    assert unstable(own)[0] == []
    assert unstable(own, deployment=Deployment(1e-3))[0] == pytest.approx([0.25, 100], rel=0.012)


def test_a_sampled_and_delayed_loop():
    system = control.c2d(control.tf([1], [1, 1]), 0.1) * control.tf([1], [1, 0, 0], 0.1)
    limit = control.stability_margins(system, method="poly")[0] / 4
    found, _ = unstable(model([1], [1, 1]), deployment=Deployment(0.1, delay=0.2))
    assert found == pytest.approx([limit, 100], rel=0.012)


def test_a_loop_that_is_stable_again_at_high_gains():
    top, bottom = [1, 6, 9], np.poly([-0.1, -0.2, -0.3])
    low, high = sorted(control.stability_margins(control.tf(top, bottom), returnall=True)[0])
    # The ring's eigenvalues 2 and 4 each pass through the unstable range.
    assert unstable(model(top, bottom))[0] == pytest.approx(
        [max(low / 4, 0.01), high / 2], rel=0.012
    )


def test_coupled_ports_have_the_limit_of_their_strongest_direction():
    one, mixing = model(*LAGS), np.array([[2.0, 1.0], [1.0, 2.0]])
    both = LinearModel(one.poles, tuple(np.outer(mixing, one.residues).ravel()), (0.0,) * 4)
    assert unstable(both)[0] == pytest.approx([10 / 4 / 3, 100], rel=0.012)
