import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.cosim.checking import check
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.settling import expected_duration, settle
from passivenet_fmi.model import controllers
from passivenet_fmi.model.goal import Goal
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.probing.survey import survey
from tests.support import truth
from tests.support.plants import Linear, MockPlant, Nonlinear, Static, vehicle

EPSILON = 0.05
LOADS = (0, 3, -2, 1)


def checked_loop(plant, responses, interconnection, gains):
    duration = expected_duration(responses)
    loop = ClosedLoop(plant, responses, interconnection, gains, duration=duration)
    return check(loop, Goal(EPSILON))


def ring(models, gain, controller=None, offsets=None, **options):
    wiring = truth.wire(nx.cycle_graph(len(models)), offsets)
    plant = MockPlant(models, **options)
    interconnection = Interconnection(wiring, controller or controllers.Proportional())
    gains = np.full(wiring.edge_count, float(gain))
    return checked_loop(plant, survey(plant), interconnection, gains)


def assert_rests_at_the_truth(checked, curves, gain, controller=None, *, steps=3000):
    assert checked.settling.failure is None
    true = truth.Truth(curves, truth.wire(nx.cycle_graph(len(curves))), controller)
    assert checked.settling.outputs == pytest.approx(true.state(gain)[1], abs=1e-3 * EPSILON)
    assert checked.trajectory.steps < steps


def lags(time_constants=(1, 1, 1, 1)):
    return [Linear([1], [t, 1], load=w) for t, w in zip(time_constants, LOADS, strict=True)]


LINES = [truth.linear(1, load) for load in LOADS]


@pytest.mark.parametrize(
    "controller",
    [controllers.Lag(0.1), controllers.Saturating(0.01), controllers.Cubic(5.0)],
    ids=lambda controller: controller.kind,
)
def test_each_controller_rests_where_the_equations_say(controller):
    assert_rests_at_the_truth(ring(lags(), 300, controller), LINES, 300, controller)


def test_time_constants_seven_decades_apart():
    assert_rests_at_the_truth(ring(lags((1e-3, 1e4, 1, 1e2)), 100), LINES, 100)


def test_a_slow_mode_is_waited_for():
    both = [Linear([3e4 + 1, 2], np.polymul([1, 1], [3e4, 1]), load=w) for w in LOADS]
    assert_rests_at_the_truth(ring(both, 100), [truth.linear(0.5, 2 * w) for w in LOADS], 100)


def test_noise_is_no_motion():
    assert_rests_at_the_truth(ring(lags(), 100, noise=1e-6), LINES, 100)


def test_clipped_inputs():
    curves = [line.within(-2, 2) for line in LINES]
    assert_rests_at_the_truth(ring(lags(), 300, low=-2, high=2), curves, 300)


def test_feedthrough_whose_slope_was_misjudged():
    cubes = [Static(lambda u, w=w: u**3 + w) for w in LOADS]
    curves = [truth.Curve(lambda t, w=w: (t, t**3 + w)) for w in LOADS]
    assert_rests_at_the_truth(ring(cubes, 1000), curves, 1000)


def test_agents_that_are_far_slower_in_the_network_than_alone():
    winds = (2, -2, 1, -1)
    checked = ring([vehicle(1, w, 1) for w in winds], 1000)
    assert_rests_at_the_truth(checked, [truth.vehicle(1, w) for w in winds], 1000)


@pytest.mark.parametrize("gain", [2.02, 2.2, 100])
def test_an_unstable_loop_that_starts_at_rest_is_kicked_out_of_it(gain):
    settling = ring([Linear([1], [1, 3, 3, 1]) for _ in range(6)], gain).settling
    assert "rests only until it is disturbed" in settling.failure
    assert settling.unstable


def test_the_kick_reaches_the_common_level():
    settling = ring([Linear([1], [1, -1]) for _ in range(4)], 10).settling
    assert "drift away together" in settling.failure


def test_a_drift_is_reported_with_its_rate():
    settling = ring([Linear([1], [1, 0], load=w) for w in LOADS], 10).settling
    assert "drift away together, by 0.5 a second" in settling.failure


def test_a_second_steady_state_is_reported():
    settling = ring([Nonlinear(lambda y, u: y - y**3 + u) for _ in range(3)], 0.01).settling
    assert settling.failure is None
    assert "more than one steady state" in settling.warning
    assert np.abs(settling.outputs) == pytest.approx(1, abs=0.05)


def test_a_step_that_cannot_resolve_the_loop_is_warned_of():
    wiring = truth.wire(nx.cycle_graph(4))
    plant = MockPlant(lags(), constant_step=True)
    plant.limits.max_step[:] = 0.1
    interconnection, responses = Interconnection(wiring, controllers.Proportional()), survey(plant)
    for gain, warnings in ((4.0, 0), (6.0, 1)):
        gains = np.full(4, gain)
        checked = checked_loop(plant, responses, interconnection, gains)
        assert len(checked.trajectory.warnings) == warnings


def test_noise_does_not_hide_a_slow_drift():
    integrators = [Linear([1], [1, 0], load=w) for w in (1, -0.5, -0.499)]
    assert "drift away together" in ring(integrators, 30, noise=1e-3).settling.failure


def test_a_noisy_loop_reports_its_mean_and_knows_how_well():
    settling = ring(lags(), 40, noise=1e-3).settling
    wiring = truth.wire(nx.cycle_graph(4))
    error = np.linalg.norm(wiring.edge_errors(settling.outputs))
    assert abs(error - truth.Truth(LINES, wiring).error(40)) < settling.uncertainty < 5e-4


class Ticking(Linear):
    """Moves in whole steps of 0.1 s, whatever it is asked for."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.start = 0.0, self.start

    def advance(self, state, u, h):
        time, inner = state
        due = round((time + h) / 0.1) - round(time / 0.1)
        return time + h, super().advance(inner, u, 0.1 * due)

    def output(self, state, u):
        return super().output(state[1], u)


def test_a_constant_step_is_not_forced_on_an_agent_that_rings_faster():
    wiring = truth.wire(nx.path_graph(2))
    plant = MockPlant([Ticking([1], [1, 1]), Linear([400], [1, 8, 400], load=3)])
    plant.limits.constant_step[0], plant.limits.max_step[0] = True, 0.1
    checked = checked_loop(
        plant, survey(plant), Interconnection(wiring, controllers.Proportional()), np.array([8.0])
    )
    assert checked.settling.failure is None
    assert checked.settling.outputs == pytest.approx([24 / 17, 27 / 17], abs=1e-3 * EPSILON)


def test_a_slow_limit_cycle_is_not_handed_to_the_unsampled_master():
    """Twice the gain times the mean delay, 200·2.5 ms, outweighs the masses' drag of 0.3."""
    wiring = truth.wire(nx.path_graph(2), [0.0, 0.01])
    plant = MockPlant([Linear([1], [1.5, 0.3, 0]) for _ in range(2)], low=-1.0, high=1.0)
    interconnection = Interconnection(wiring, controllers.Proportional())
    loop = ClosedLoop(plant, survey(plant), interconnection, np.array([100.0]), duration=100.0)
    loop.sample(Timing(0.001, 0.002))
    assert "it oscillates" in settle(loop, 0.001).failure
    assert loop.sampled is not None
