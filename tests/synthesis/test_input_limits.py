"""Outputs at an input limit, idle lines, leaders, and the advice that a refusal gives."""

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.controllers import Cubic, Lag, Proportional
from passivenet_fmi.synthesis.design import SweepPoint
from passivenet_fmi.synthesis.sweep import tightened
from tests.support.steady_states import Polyline, steady_errors
from tests.support.truth import (
    Curve,
    FakeLab,
    Truth,
    design_for,
    integrator,
    leader,
    linear,
    vehicle,
    wire,
)

METHODS = ["certified", "three-experiment", "lti"]


def path(*curves):
    return Truth(curves, wire(nx.path_graph(len(curves))))


def basin_and_drain(weir, side):
    def turned(*knots):
        return Polyline(tuple(side * np.array(knots)[::side]), *sorted((0, 2 * side)))

    return [turned((0, weir - 3), (0, weir), (1, weir + 1)), turned((0, 1.95), (1, 2.95))]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("method", [*METHODS, "fixed"])
@pytest.mark.parametrize("tabled", [False, True])
def test_a_basin_that_can_rest_out_of_reach_is_never_certified(method, side, tabled):
    truth = path(*(polyline.curve for polyline in basin_and_drain(5, side)))
    rows = side * np.array([(0, 2), (0, 2.01), (0.001, 5.001), (2, 7)])
    lab = FakeLab(truth.curves, tables={0: rows.tolist()} if tabled else None)
    options = {"gain": 100} if method == "fixed" else {}
    design = design_for(truth, 0.1, method, lab=lab, **options)
    assert design.bound is None or design.bound >= 1.05
    assert "'agent0' rests at many outputs while its input is at the limit" in design.reason


def test_one_row_at_a_limit_does_not_hold_for_every_input_past_it():
    truth = path(*(polyline.curve for polyline in basin_and_drain(5, 1)))
    design = design_for(truth, 0.1, lab=FakeLab(truth.curves, tables={0: [(0, 2), (2, 7)]}))
    assert design.gains is None
    assert 0 < design.next_experiments[0].input < 0.1


@pytest.mark.parametrize("side", [1, -1])
def test_a_basin_within_reach_gets_a_gain_for_its_worst_level(side):
    polylines = basin_and_drain(3, side)
    design = design_for(path(*(polyline.curve for polyline in polylines)), 0.1)
    worst = steady_errors(polylines, [(0, 1)], np.zeros(2), design.gains).max()
    assert 0.04 < worst <= design.bound <= 0.1


def test_what_is_assumed_at_a_limit_is_said_only_where_the_bound_needs_it():
    heaters = [linear(50, rest).within(0, 5e3) for rest in (288, 295, 291)]
    assumption = design_for(path(*heaters), 0.05).assumptions[2]
    assert "cannot rest further out" in assumption
    assert "Without this assumption the samples prove a bound of" in assumption
    assert len(design_for(path(linear(1, 1).within(-0.6, 9), linear(1)), 0.05).assumptions) == 2


def test_lti_allows_for_the_worst_lines_near_zero_input():
    tables = {
        0: [(0.04, -1, 0.05, 0), (0.045, 1, 0.05, 0)],
        1: [(-0.045, -1, 0.05, 0), (-0.04, 1, 0.05, 0)],
    }
    worst = path(integrator(0.09), integrator(-0.09))
    design = design_for(worst, 0.1, "lti", lab=FakeLab(worst.curves, tables=tables))
    assert 0.02 < 0.09 / design.gains[0] <= design.bound == 0.1
    assert "sum to exactly zero" in design.assumptions[-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [np.inf, 0.01])
def test_an_agent_that_ignores_its_input_can_lead(method, limit):
    truth = path(leader(15).within(-limit, limit), linear(1, 14), linear(2, 17))
    design = design_for(truth, 0.1, method)
    z = np.linalg.solve(design.gains[0] * np.array([[2, -1], [-1, 1]]) + np.diag([1, 2]), [-1, 4])
    error = np.hypot(z[0], z[1] - z[0])
    assert error <= design.bound <= 0.1
    assert error > 0.098 or method != "certified"
    assert any("'agent0' has no effect" in warning for warning in design.warnings)
    assert any("No input of any size" in a for a in design.assumptions) == (method != "certified")


def rail(low, high):
    return Curve(lambda t: (t, min(max(t + (low + high) / 2, low), high)))


@pytest.mark.parametrize(
    ("curves", "cause"),
    [
        ([leader(0), linear(1), leader(1)], "'agent2' ignores its input and stays at the output 1"),
        (
            [rail(-1, 1), rail(2, 4)],
            "'agent0' seems to saturate, and went no higher than the output",
        ),
    ],
)
def test_outputs_that_nothing_brings_together_are_not_chased_to_absurd_inputs(curves, cause):
    design = design_for(path(*curves), 0.1)
    assert cause in design.reason
    assert design.next_experiments == ()
    assert max(abs(sample.input) for own in design.samples for sample in own) < 1e7


def test_no_experiment_is_advised_against_a_drift_or_against_noise():
    assert design_for(path(integrator(0.9), integrator(-1)), 0.1).next_experiments == ()
    truth = path(vehicle(1, 2), vehicle(3, -1))
    design = design_for(truth, 0.05, lab=FakeLab(truth.curves, noise=0.01))
    assert "max_experiments" not in design.warnings[0]
    assert design.next_experiments == ()


def test_raising_max_experiments_helps_where_it_is_advised():
    truth = path(vehicle(1, 2), vehicle(3, -1), vehicle(0.2, 1))
    assert "Raise max_experiments" in design_for(truth, 0.05, max_experiments=1).reason
    assert design_for(truth, 0.05, max_experiments=6).warnings == ()


def test_fixed_gains_are_not_told_to_rise_where_no_gain_will_do():
    truth = path(linear(1, 5).within(-1, 1), linear(1).within(-1, 2))
    design = design_for(truth, 0.1, "fixed", lab=FakeLab(truth.curves), gain=50)
    assert design.reason.startswith("No gain meets the goal within the input ranges")


@pytest.mark.parametrize("method", METHODS)
def test_the_swept_bound_never_rises_with_the_gain(method):
    truth = path(linear(1, 2), linear(3, -1), linear(0.2, 1))
    gains, _, bounds = np.array(design_for(truth, 0.1, method).sweep, dtype=float).T
    assert (np.diff(bounds) <= 0).all()
    assert (np.diff(gains * bounds) >= -1e-8 * gains[1:] * bounds[1:]).all()
    assert all(truth.error(gain) <= bound for gain, bound in zip(gains, bounds, strict=True))


@pytest.mark.parametrize(
    ("controller", "gains", "bounds"),
    [
        (Proportional(), [1, 1], [2, 1, 1]),
        (Lag(1), [1, 4], [4, 1, 2]),
        (Cubic(1), [1, 1], [np.nan, 1, 9]),
    ],
)
def test_a_bound_is_carried_to_other_gains_only_as_far_as_that_is_true(controller, gains, bounds):
    points = [SweepPoint(1, 0, None), SweepPoint(2, 0, 1), SweepPoint(4, 0, 9)]
    carried = np.array(tightened(points, np.array(gains), controller), dtype=float)[:, 2]
    assert carried == pytest.approx(bounds, nan_ok=True)
