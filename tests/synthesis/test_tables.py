"""Agents that exist only as samples, and the `fixed` method."""

import networkx as nx
import numpy as np
import pytest

from passivenet_fmi.model.controllers import Integral
from tests.support.truth import Curve, FakeLab, Truth, design_for, integrator, linear, vehicle, wire

CURVES = [vehicle(1, 2), vehicle(0.3, -1), linear(2, 0.5)]
TRUTH = Truth(CURVES, wire(nx.path_graph(3), [0, 0.2, 0]))


def bench(outputs, blur=0.0, agents=(0, 1, 2), curves=CURVES):
    tables = {i: [(*curves[i].point(y), blur, blur) for y in outputs] for i in agents}
    return FakeLab(curves, tables=tables)


@pytest.mark.parametrize("agents", [(0, 1, 2), (1,)])
def test_a_fine_table_gives_a_tight_gain(agents):
    design = design_for(TRUTH, 0.2, lab=bench(np.linspace(-3, 3, 1201), agents=agents))
    assert TRUTH.error(design.gains) <= design.bound <= 0.2 < TRUTH.error(design.gains / 1.05)
    assert len(design.samples[1]) == 1201


def test_uncertainty_and_coarseness_cost_gain():
    fine, coarse = np.linspace(-3, 3, 601), np.linspace(-3, 3, 7)
    labs = [bench(fine), bench(fine, blur=0.03), bench(coarse)]
    designs = [design_for(TRUTH, 0.2, lab=lab) for lab in labs]
    assert designs[0].gains[0] < designs[1].gains[0] < designs[2].gains[0]
    assert all(TRUTH.error(design.gains) <= design.bound <= 0.2 for design in designs)
    assert "times the least" in designs[2].warnings[0]


@pytest.mark.parametrize("outputs", [[-3, -2, -1], [2, 3], [0.0], [-3, 0, 3]], ids=str)
def test_running_the_next_experiments_leads_to_a_tight_certificate(outputs):
    tables = {i: [curve.point(y) for y in outputs] for i, curve in enumerate(CURVES)}
    design = design_for(TRUTH, 0.2, lab=FakeLab(CURVES, tables=tables))
    assert (design.gains is None) == (outputs != [-3, 0, 3])
    for _ in range(8):
        for name, _, output in design.next_experiments:
            agent = TRUTH.wiring.names.index(name)
            tables[agent].append(CURVES[agent].point(output))
        design = design_for(TRUTH, 0.2, lab=FakeLab(CURVES, tables=tables))
    assert design.next_experiments == ()
    assert TRUTH.error(design.gains) <= 0.2 < TRUTH.error(design.gains / 1.06)


def pump_rounds(offset, blur, stray=0.0):
    """Follow the advice for three tables of pumps, whose commands are set to three digits."""
    curves = [
        Curve(lambda t, a=a, b=b: (t - offset, a * np.sign(t) * abs(t) ** b), (-offset, 1 - offset))
        for a, b in ((48, 1.1), (40, 0.9), (52, 1.4), (43, 1.2))
    ]
    truth, rng = Truth(curves, wire(nx.cycle_graph(4)), norm="max"), np.random.default_rng(0)
    commands = {i: [0.2, 0.4, 0.6, 0.8, 1.0] for i in range(3)}
    tables = {i: [] for i in commands}
    for _ in range(4):
        for i, rows in tables.items():
            points = map(curves[i].point, commands[i][len(rows) :])
            rows += [(u, y + stray * rng.uniform(-1, 1), 0, blur) for u, y in points]
        design = design_for(truth, 0.5, lab=FakeLab(curves, tables=tables))
        yield truth, design
        if not design.next_experiments:
            return
        for name, u, _ in design.next_experiments:
            own = commands[truth.wiring.names.index(name)]
            assert round(u + offset, 3) not in own
            own.append(round(u + offset, 3))
    pytest.fail("it is still asking")


@pytest.mark.parametrize("stray", [0.0, 0.1])
def test_the_advice_ends_at_the_limit_that_uncertainty_sets(stray):
    *_, (truth, design) = pump_rounds(0.6, 0.1, stray)
    assert truth.error(design.gains) <= design.bound <= 0.5 < truth.error(design.gains / 1.5)
    assert "that uncertainty is the limit" in design.warnings[0]
    assert "input_offset" not in design.warnings[0]


def test_tables_on_one_side_of_zero_are_told_of_input_offset():
    for _, design in pump_rounds(0.0, 0.1):
        assert "sum to their input_offsets" in design.reason


def test_tables_are_not_told_to_move():
    reason = design_for(TRUTH, 0.2, lab=bench([2, 3])).reason
    assert "input_offset" in reason and "moving" not in reason


def test_one_short_table_is_named():
    design = design_for(TRUTH, 0.05, lab=bench([-3, -2, -1], agents=[1]))
    assert design.gains is None
    assert "agent 'agent1'" in design.reason
    assert design.next_experiments[0].agent == "agent1"


def test_a_dip_refutes_monotonicity_only_beyond_the_uncertainty():
    def design(blur):
        table = [(-9, -3, 0, 0), (0, 0.1, 0, blur), (0.1, 0.0, 0, blur), (9, 3, 0, 0)]
        return design_for(TRUTH, 0.2, lab=FakeLab(CURVES, tables={1: table}))

    assert "(input 0.1, output 0) and (input 0, output 0.1)" in design(0.04).reason
    assert design(0.06).bound <= 0.2


@pytest.mark.parametrize("blur", [0.0, 1e-3])
@pytest.mark.parametrize("limit", [0.25, 0.9, 3.0])
def test_rows_past_the_input_range_are_not_taken_for_reachable(limit, blur):
    curves = [linear(1).within(-limit, limit), linear(1, 2).within(-limit, limit)]
    truth = Truth(curves, wire(nx.path_graph(2)))
    lab = bench(np.linspace(-3, 5, 161), blur, (0, 1), curves)
    design = design_for(truth, 0.1, lab=lab)
    assert (design.gains is None) == (limit < 0.95)
    assert design.gains is None or truth.error(design.gains) <= design.bound <= 0.1


def test_exact_flat_tables():
    curves = [integrator(0.1), integrator(0.2), integrator(-0.3)]
    truth = Truth(curves, wire(nx.path_graph(3)))
    design = design_for(truth, 0.1, lab=bench([-5, 5], curves=curves))
    assert design.gains == pytest.approx(1.01 * np.hypot(0.1, 0.3) / 0.1, rel=1e-3)


def test_fixed_without_a_lab_only_passes_the_gains_on():
    design = design_for(TRUTH, 0.2, "fixed", gain=3)
    assert (design.gains.tolist(), design.bound, design.reason) == ([3, 3], None, None)


@pytest.mark.parametrize("agents", [(0, 1, 2), (1,)])
@pytest.mark.parametrize(("gain", "holds"), [([20, 10], True), (2, False)])
def test_fixed_bounds_its_gains_from_tables(agents, gain, holds):
    lab = bench(np.linspace(-3, 3, 601), agents=agents)
    design = design_for(TRUTH, 0.2, "fixed", lab=lab, gain=gain)
    assert TRUTH.error(design.gains) <= design.bound <= 1.1 * TRUTH.error(design.gains)
    assert (design.bound <= 0.2) == (design.reason is None) == holds


def test_fixed_proves_nothing_about_integral_controllers():
    truth = Truth(CURVES, TRUTH.wiring, Integral())
    design = design_for(truth, 0.2, "fixed", lab=bench([-3, 3]), gain=1)
    assert design.bound is None
    assert "integral controller" in design.reason


def test_measured_agents_follow_a_coarse_table_to_the_gain_that_it_needs():
    curves = [vehicle(0.3, 1.5), vehicle(4, -1), vehicle(1, 0.2), linear(2, -0.3)]
    truth = Truth(curves, wire(nx.path_graph(4)))
    lab = bench([-2, -1, 0, 1, 2], agents=[3], curves=curves)
    design = design_for(truth, 0.1, lab=lab)
    assert truth.error(design.gains) <= design.bound <= 0.1
    assert {wanted.agent for wanted in design.next_experiments} == {"agent3"}
    assert lab.counts.max() <= 8
