"""The certificates for several ports on samples that are given, and the test of monotonicity."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from fmu_tools.errors import InputError
from passivenet_fmi.analysis.ports.ball import Mixtures
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.analysis.ports.certificate import Guess, PortCertificate
from passivenet_fmi.analysis.ports.monotone import Conflict, Reading, conflicts, other_reading
from passivenet_fmi.analysis.ports.network import Leader
from passivenet_fmi.model import controllers
from passivenet_fmi.model.port_samples import PortSample
from tests.support.port_fleets import network_of
from tests.support.port_networks import check

PAIR = network_of(nx.path_graph(2), 2)
LED = replace(PAIR, leaders={0: Leader(0.0)})
CROSS = np.vstack([np.eye(2), -np.eye(2)])


def boxes_of(*tables):
    samples = [[PortSample(*row) for row in table] for table in tables]
    return PortBoxes.of(samples, 2, "ab"[: len(tables)])


def prove(network, boxes, gain, *limits, levels=((0.0, 0.0), (0.0, 0.0)), mixtures=None):
    guess = Guess(np.array(levels), np.zeros((2, 2)))
    return PortCertificate(network, boxes, *limits).prove(np.array([gain]), guess, mixtures)


def test_no_bound_is_false():
    assert 0.99 < max(share for seed in range(7) for share in check(seed)[1]) <= 1


@pytest.mark.parametrize("du", [0.0, 0.5])
def test_one_sample_beside_a_leader_bounds_the_error_by_its_input_over_the_gain(du):
    """An agent that needs this input everywhere rests just there."""
    proof = prove(LED, boxes_of([], [((3.0, 4.0), (0.0, 0.0), du)]), 10.0)
    assert proof.bound == pytest.approx((5 + du * np.sqrt(2)) / 10, rel=1e-6)
    assert proof.bound >= np.hypot(3 + du, 4 + du) / 10


def test_an_uncertain_output_counts_in_full():
    """An agent that no input moves may rest at the far corner of its box."""
    boxes = boxes_of([], [((-30.0, -40.0), (3.0, 4.0), 0.0, 0.5)])
    bound = prove(LED, boxes, 10.0, levels=[[0.0, 0.0], [3.0, 4.0]]).bound
    assert np.hypot(3.5, 4.5) <= bound < 1.001 * (5 + 0.5 * np.sqrt(2))


def test_an_uncertain_sum_of_inputs_leaves_the_level_free():
    """These agents may be flat with unequal loads, and then never rest."""
    flat = [[((side, 0.0), y, 1e-9) for y in CROSS] for side in (1.0, -1.0)]
    proof = prove(PAIR, boxes_of(*flat), 10.0)
    assert (proof.bound, proof.unproven.tolist()) == (None, [0, 1])
    even = Mixtures(np.ones((4, 8)), np.ones(2))
    assert prove(PAIR, boxes_of(*flat), 10.0, mixtures=[even]).bound is None


@pytest.mark.parametrize("level", [0.0, 1e9])
def test_a_large_level_costs_only_its_rounding(level):
    loads = np.array([[1.0, 0.0], [-1.0, 0.0]])
    outputs = loads / 201
    tables = [
        [(y - load, y + level) for y in centre + CROSS / 2**12]
        for load, centre in zip(loads, outputs, strict=True)
    ]
    network = replace(PAIR, wiring=replace(PAIR.wiring, offsets=np.full((2, 2), level)))
    assert 2 / 201 < prove(network, boxes_of(*tables), 100.0, levels=outputs).bound < 2.02 / 201


def test_no_bound_covers_an_input_that_may_be_clipped():
    boxes = boxes_of([], [((3.0, 4.0), (0.0, 0.0))])
    assert prove(LED, boxes, 10.0, -10.0, 10.0).bound == pytest.approx(0.5)
    proof = prove(LED, boxes, 10.0, -10.0, np.array([10.0, 4.1]))
    assert (proof.bound, proof.clipped.tolist()) == (None, [[False, False], [False, True]])


def test_rates_must_surround_the_leaders_to_limit_an_input():
    network = replace(LED, moving=True)
    table = [(rate, rate) for rate in 0.01 * CROSS]
    # The input (0.01, 0.01) at the leader's rate is just monotone with all four.
    assert 0.01 * np.sqrt(2) <= prove(network, boxes_of([], table), 1.0).bound < 0.02
    assert prove(network, boxes_of([], table[:3]), 1.0).bound is None


class Softened(controllers.Proportional):
    def steady(self, z):
        return z / 2


@pytest.mark.parametrize(
    ("controller", "name"),
    [
        (controllers.Saturating(1.0), "saturating"),
        (controllers.Cubic(1.0), "cubic"),
        (controllers.Integral(), "integral"),
        (Softened(), "Softened"),
    ],
)
def test_other_controllers_are_refused_by_name(controller, name):
    replace(PAIR, controller=controllers.Lag(1.0))
    with pytest.raises(InputError, match=f"the {name} controller"):
        replace(PAIR, controller=controller)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: boxes_of([((1.0, 2.0, 3.0), (0.0, 0.0))]), "agent 'a'.*does not have 2"),
        (lambda: boxes_of([((1.0, np.nan), (0.0, 0.0))]), "not finite"),
        (lambda: boxes_of([((1.0, 2.0), (0.0, 0.0), -1.0)]), "negative uncertainty"),
        (lambda: network_of(nx.path_graph(2), 2, np.ones((2, 3))), "formation"),
        (lambda: network_of(nx.path_graph(2), 2, weights=[1, 0]), "port weights"),
        (lambda: replace(PAIR, leaders={1: Leader([1, 2, 3])}), "'a1'.*setpoint"),
        (lambda: replace(PAIR, leaders={1: Leader(0, 1)}), "moving = true"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=f"(?s){words}"):
        make()


def test_a_conflict_must_exceed_the_uncertainty():
    def table(doubt):
        return [((0, 0), (0, 0)), ((5, 5), (5, 5)), ((1, 1), (1, -1.2), 0.0, doubt)]

    assert conflicts(boxes_of(table(0.11), table(0.09))) == [Conflict(1, 0, 2)]


@pytest.mark.parametrize(
    ("slope", "reading"),
    [
        ([[1, 0.5], [0.5, -1]], Reading((0, 1), (1.0, -1.0))),
        ([[0.1, 1], [1, 0.1]], Reading((1, 0), (1.0, 1.0))),
        ([[0.1, -1], [1000, 100]], Reading((0, 1), (1.0, 1000.0))),
    ],
)
def test_the_reading_that_fits_is_found(slope, reading):
    outputs = np.random.default_rng(0).normal(size=(30, 2))
    boxes = boxes_of([(np.array(slope) @ y, y, 1e-6, 1e-6) for y in outputs])
    assert conflicts(boxes)
    found = other_reading(boxes, 0)
    assert found.inputs == reading.inputs
    assert found.factors == pytest.approx(reading.factors, rel=0.3)


def test_no_reading_fits_a_map_that_turns_back():
    outputs = np.random.default_rng(0).uniform(-3, 3, size=(30, 2))
    assert other_reading(boxes_of([(np.sin(2 * y), y) for y in outputs]), 0) is None
