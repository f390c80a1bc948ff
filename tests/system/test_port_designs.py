"""Whole designs for several ports, on true steady-state maps."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.analysis.ports.network import Leader
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.synthesis.ports.methods import design_with, records_of
from passivenet_fmi.synthesis.ports.search import Search
from tests.support.port_adversary import cornered
from tests.support.port_fleets import (
    BodyLab,
    fleet,
    least_gain,
    network_of,
    true_rates,
    true_state,
)
from tests.support.port_networks import check

EPSILON = 0.2
RING = network_of(nx.cycle_graph(5), 2)


def excess(network, bodies, design):
    """Hold the bound to the truth, and return the gain over the least uniform one that works."""
    assert design.reason is None
    assert true_state(network, bodies, design.gains)[2] <= design.bound <= EPSILON
    gain = np.sqrt(np.mean(design.gains**2))
    return gain / least_gain(network, bodies, EPSILON, 3 * design.gains.max())


def finish(search, records, lab):
    while experiments := search.propose():
        for agent, answer in lab.measure(experiments).items():
            records[agent].add(answer)
    return search.design()


def test_no_bound_is_false():
    shares = [share for seed in range(7, 50) for share in check(seed)[1]]
    assert len(shares) > 50 and np.mean(np.array(shares) > 0.98) > 0.2


def test_no_state_that_the_samples_allow_is_beyond_the_bound():
    shares = [share for seed in range(60) for share in cornered(seed)]
    assert len(shares) > 50 and np.median(shares) > 0.9 and max(shares) <= 1


@pytest.mark.parametrize(("count", "ports"), [(4, 2), (30, 2), (12, 3), (4, 6), (30, 6)])
def test_fleets_get_nearly_the_least_gain_from_few_experiments(count, ports):
    bodies, network = fleet(count, ports), network_of(nx.cycle_graph(count), ports)
    lab = BodyLab(bodies, noise=1e-5)
    design = design_with(network, EPSILON, lab)
    assert excess(network, bodies, design) <= 1.1
    assert lab.counts.max() <= 10 + 4 * ports
    assert (design.warnings, len(design.assumptions)) == ((), 2)
    inputs, outputs, _ = true_state(network, bodies, design.gains)
    assert np.abs(design.outputs - outputs).max() < 0.01 * EPSILON
    assert np.abs(design.inputs - inputs).max() < 0.01


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("norm", ["euclidean", "max"])
def test_two_parts_with_a_leader_a_formation_and_port_weights(moving, norm):
    graph = nx.disjoint_union(nx.path_graph(3), nx.cycle_graph(3))
    formation = np.random.default_rng(0).normal(size=(6, 3))
    leaders = {0: Leader([1.0, 0.0, -1.0], moving * np.array([0.5, 0.0, 0.1]))}
    network = network_of(graph, 3, formation, [1, 1, 16], norm=norm, leaders=leaders, moving=moving)
    bodies = fleet(6, 3)
    lab = BodyLab(bodies, noise=1e-7)
    records = records_of(network, lab)
    search = Search(network, EPSILON, records, lab.hints)
    assert excess(network, bodies, finish(search, records, lab)) <= 1.1
    assert lab.counts[0] == 0
    if moving:
        assert search.design().rates == pytest.approx(true_rates(network, bodies), abs=1e-4)


@pytest.mark.parametrize("norm", ["euclidean", "max"])
def test_per_edge_gains_are_leaner(norm):
    network, bodies = network_of(nx.path_graph(6), 2, norm=norm), fleet(6, 2)
    design = design_with(network, EPSILON, BodyLab(bodies), per_edge=True)
    assert excess(network, bodies, design) < 1


def test_a_graph_with_many_cycles_is_proven_from_a_spanning_tree():
    network, bodies = network_of(nx.complete_graph(36), 2), fleet(36, 2)
    assert excess(network, bodies, design_with(network, EPSILON, BodyLab(bodies))) <= 1.1


def test_given_gains_get_a_tight_bound_whether_or_not_they_meet_the_goal():
    bodies = fleet(5, 2)
    for gains, meets in ([90.0, 40, 50, 60, 70], True), (2.0, False):
        design = design_with(RING, EPSILON, BodyLab(bodies), gains=gains)
        error = true_state(RING, bodies, np.array(gains))[2]
        assert error <= design.bound <= error + 0.06 * max(error, EPSILON)
        assert design.method == "fixed" and (design.reason is None) == meets
    assert "raise them" in design.reason


def test_the_same_answers_give_the_same_proposals():
    labs = [BodyLab(fleet(5, 2)) for _ in range(2)]
    design = design_with(RING, EPSILON, labs[0])
    records = records_of(RING, labs[1])
    search = Search(RING, EPSILON, records, labs[1].hints)
    assert search.propose() == search.propose()
    assert finish(search, records, labs[1]).bound == design.bound
    assert labs[0].asked == labs[1].asked


def test_lost_edges_share_their_samples():
    bodies = fleet(5, 2)
    lab = BodyLab(bodies)
    records = records_of(RING, lab)
    finish(Search(RING, EPSILON, records, lab.hints), records, lab)
    first, wiring = lab.counts.max(), RING.wiring
    cut = [
        replace(RING, wiring=replace(wiring, tails=wiring.tails[kept], heads=wiring.heads[kept]))
        for kept in ~np.eye(5, dtype=bool)
    ]
    designs = [finish(Search(each, EPSILON, records, lab.hints), records, lab) for each in cut]
    assert all(excess(each, bodies, d) <= 1.1 for each, d in zip(cut, designs, strict=True))
    assert lab.counts.max() - first < 0.7 * first * len(cut)

    gain = 1.2 * max(design.gains.max() for design in designs)
    for each in cut:
        search = Search(each, EPSILON, records, lab.hints, gains=gain, tolerance=1.0)
        assert search.propose() == {}
        assert true_state(each, bodies, gain)[2] <= search.design().bound <= EPSILON


def test_a_bench_table_is_completed_by_its_next_experiments():
    bodies = fleet(5, 2)
    rows = [PortSample(bodies[2](y), y) for y in np.mgrid[-2:3, -2:3].reshape(2, -1).T * 1.0]
    excesses = []
    while not excesses or excesses[-1] > 1.1:
        design = design_with(RING, EPSILON, BodyLab(bodies, tables={2: rows}))
        excesses.append(excess(RING, bodies, design))
        for name, _, y in design.next_experiments:
            assert name == "a2" and "'a2'" in design.warnings[0]
            rows.append(PortSample(bodies[2](np.array(y)), y))
        assert len(excesses) < 6
    assert len(excesses) > 1


def test_an_uncertain_table_is_asked_for_rows_until_its_uncertainty_is_the_limit():
    bodies = fleet(5, 2)
    outputs, rows = list(np.mgrid[-2:3, -2:3].reshape(2, -1).T * 1.0), []
    for _ in range(5):
        rows += [PortSample(bodies[2](np.array(y)), y, (0, 0), (0.02, 0.02)) for y in outputs]
        design = design_with(RING, EPSILON, BodyLab(bodies, tables={2: rows}))
        if not (outputs := [wanted.output for wanted in design.next_experiments]):
            break
    assert not outputs and excess(RING, bodies, design) < 1.6
    assert "that uncertainty is the limit" in design.warnings[0]


def test_a_table_far_from_zero_is_told_of_input_offset_and_not_to_move():
    bodies = fleet(5, 2)
    tables = {
        agent: [PortSample(body(y), y) for y in np.mgrid[8:10, 8:10].reshape(2, -1).T * 1.0]
        for agent, body in enumerate(bodies)
    }
    reason = design_with(RING, EPSILON, BodyLab(bodies, tables=tables)).reason
    assert "input_offset" in reason and "moving" not in reason


def test_noise_costs_gain_and_says_so():
    bodies = fleet(5, 2)
    design = design_with(RING, EPSILON, BodyLab(bodies, noise=5e-3))
    assert 1.1 < excess(RING, bodies, design) < 2
    assert "cannot be made more precise" in design.warnings[0]


def test_input_limits_are_an_assumption_or_a_refusal():
    bodies = fleet(5, 2)
    design = design_with(RING, EPSILON, BodyLab(bodies, low=-4.0, high=4.0))
    assert excess(RING, bodies, design) <= 1.1 and "is clipped at rest" in design.assumptions[2]
    high = np.full((5, 2), np.inf)
    high[3, 1] = design.inputs[3, 1] - 0.1
    design = design_with(RING, EPSILON, BodyLab(bodies, high=high))
    assert design.gains is None and "Input 2 of agent 'a3' would rest beyond" in design.reason


def test_a_wrong_sign_is_named_with_two_samples():
    bodies = fleet(5, 2, skew=0.0, damping=1.0)
    lab = BodyLab(bodies, feedback=1e-3)
    sign, answer = np.array([1, -1]), lab.answer

    def reversed_sensor(agent, *experiment):
        sample = answer(agent, *experiment)
        return sample._replace(output=sign * sample.output) if agent == 1 else sample

    lab.answer = reversed_sensor
    design = design_with(RING, EPSILON, lab)
    assert design.gains is None and design.reason.startswith("Agent 'a1' is not monotone")
    assert "would fit if you reverse the sign of port 2." in design.reason
    named = [s for s in design.samples[1] if f"input [{s.input[0]:.6g}," in design.reason]
    (u, v), (y, z) = np.array([s[:2] for s in named]).swapaxes(0, 1)
    assert (u - v) @ (y - z) < 0


def test_a_later_sample_that_refutes_an_agent_withdraws_the_bound():
    lab = BodyLab(fleet(5, 2))
    records = records_of(RING, lab)
    search = Search(RING, EPSILON, records, lab.hints)
    assert finish(search, records, lab).bound is not None
    records[0].add(PortSample((50.0, 50.0), (-50.0, -50.0)))
    assert search.design().bound is None


def test_failed_experiments_are_reported():
    bodies = fleet(5, 2)
    design = design_with(RING, EPSILON, BodyLab(bodies, fails=lambda a, n: (a, n) == (1, 2)))
    assert excess(RING, bodies, design) <= 1.1 and "it kept swinging" in design.warnings[0]
    design = design_with(RING, EPSILON, BodyLab(bodies, fails=lambda a, n: a == 1))
    assert design.reason.startswith("Agent 'a1' reached no steady state")


def test_agents_that_agree_need_no_least_gain():
    bodies = fleet(1, 2) * 5
    design = design_with(RING, EPSILON, BodyLab(bodies))
    assert design.bound <= EPSILON and "no least gain" in design.warnings[0]


def test_a_port_that_nothing_holds_is_named():
    bodies = [
        replace(body, linear=np.diag([1.0, 1e-9]), drag=0 * body.drag, load=body.load * [1, 0])
        for body in fleet(5, 2)
    ]
    design = design_with(RING, EPSILON, BodyLab(bodies))
    assert design.gains is None and "at port 2" in design.reason


@pytest.mark.parametrize(
    ("second", "words"),
    [(Leader(9.0), "too far from the formation"), (Leader(0, 1), "drift apart")],
)
def test_leaders_that_disagree_are_named(second, words):
    network = replace(RING, leaders={0: Leader(0.0), 2: second}, moving=True)
    design = design_with(network, EPSILON, BodyLab(fleet(5, 2)))
    assert design.gains is None and words in design.reason and "'a0', 'a2'" in design.reason
