import networkx as nx
import numpy as np
import pytest
from scipy.optimize import fsolve

from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.controllers import Proportional
from passivenet_fmi.synthesis.methods import make_method
from passivenet_fmi.synthesis.passivation.compensators import feedback_for, washout_for
from passivenet_fmi.synthesis.passivation.search import design_passivated
from passivenet_fmi.synthesis.problem import Problem
from tests.support.passivity import PlantLab, measured_linear, sampled_growth, true_response
from tests.support.plants import Linear, Nonlinear
from tests.support.truth import wire

EPSILON = 0.05
LOADS = np.array([1.0, -0.5, 2.0, 0.3])
WIRING = wire(nx.cycle_graph(4), np.array([0.0, 0.2, 0.0, -0.1]))
LAG, THIRD, UNSTABLE = ([1], [1, 1]), ([1], [1, 3, 3, 1]), ([1], [1, -1])
UNSTABLE_LAG, INTEGRATOR_LAG = ([1], np.polymul([1, -1], [0.1, 1])), ([1], [1, 1, 0])


def designed(models, passivate=(True,) * 4, norm="euclidean", **options):
    lab = PlantLab(models, **options)
    return design_passivated(
        lambda seen, _: make_method("certified").design(
            Problem(WIRING, Proportional(), EPSILON, lab=seen, norm=norm)
        ),
        lab,
        WIRING,
        passivate=np.array(passivate),
        epsilon=EPSILON,
        measure=lab.dynamics,
    )


def linear(agents):
    return [Linear(*agent, load=load) for agent, load in zip(agents, LOADS, strict=True)]


def assert_holds(design, input_at, order=2):
    """The bound covers the true outputs, and the inputs and samples are the agents' own."""
    feedback = design.compensation.feedback

    def imbalance(y):
        u = WIRING.inputs(design.gains * WIRING.edge_errors(y))
        return u - input_at(y) - (feedback.gains * (y - feedback.centres) if feedback else 0)

    outputs = fsolve(imbalance, design.outputs)
    assert np.abs(imbalance(outputs)).max() < 1e-8
    error = np.linalg.norm(WIRING.edge_errors(outputs), order)
    assert 0.9 * EPSILON < error <= design.bound <= EPSILON
    assert design.inputs == pytest.approx(input_at(outputs), abs=0.02)
    for agent, samples in enumerate(design.samples):
        for u, y, du, dy in samples:
            assert abs(input_at(np.full(4, y))[agent] - u) <= du + 50 * dy + 1e-9


@pytest.mark.parametrize(
    ("agents", "has_washout", "fed_back"),
    [
        ([THIRD] * 4, True, [False] * 4),
        ([UNSTABLE] * 4, False, [True] * 4),
        ([UNSTABLE_LAG] * 4, True, [True] * 4),
        ([INTEGRATOR_LAG] * 4, True, [True] * 4),
        ([THIRD, UNSTABLE, LAG, LAG], True, [False, True, False, False]),
        ([LAG] * 4, False, [False] * 4),
    ],
    ids=["washout", "feedback", "both", "integrators", "mixed", "neither"],
)
def test_the_least_compensation_gives_a_stable_certified_loop(agents, has_washout, fed_back):
    design = designed(linear(agents))
    compensation = design.compensation
    assert (compensation.washout is not None) == has_washout
    assert list(compensation.feedback.gains > 0 if compensation.feedback else [0] * 4) == fed_back
    slopes = np.array([denominator[-1] / numerator[-1] for numerator, denominator in agents])
    assert_holds(design, lambda y: slopes * y - LOADS)
    assert max(map(len, design.samples)) <= 12
    for factor in (1, 100):
        gains = factor * design.gains
        assert sampled_growth(agents, WIRING, gains, 1e-5, compensation=compensation) < 1


def test_feedback_is_centred_where_it_costs_no_steady_effort():
    design = designed(linear([UNSTABLE] * 4))
    assert design.compensation.feedback.gains == pytest.approx([2] * 4, rel=0.01)
    assert design.compensation.feedback.centres == pytest.approx(design.outputs, abs=EPSILON)
    assert design.inputs.sum() == pytest.approx(0, abs=0.01)


def test_a_curve_that_is_not_monotone_is_mended():
    models = [Nonlinear(lambda y, u, w=w: y - y**3 + u + w) for w in LOADS - 0.7]
    design = designed(models)
    assert (design.compensation.feedback.gains > 1.3).all()
    assert_holds(design, lambda y: y**3 - y - (LOADS - 0.7))


def test_only_agents_that_ask_for_it_are_compensated():
    assert designed(linear([THIRD] * 4), (False,) * 4).compensation == Compensation()
    assert designed(linear([THIRD, LAG, LAG, LAG]), (False, True, True, True)).compensation == (
        Compensation()
    )


def test_an_agent_of_the_wrong_sign_gets_no_certificate():
    design = designed(linear([([-1], [1, 1]), LAG, LAG, LAG]))
    assert design.bound is None
    assert design.compensation.feedback is None
    assert any("sign = -1" in warning for warning in design.warnings)


def test_input_limits_under_feedback_are_an_assumption():
    design = designed(linear([UNSTABLE] * 4), low=-20.0, high=20.0)
    assert_holds(design, lambda y: -y - LOADS)
    assert any("inside its range" in assumption for assumption in design.assumptions)


def test_inputs_out_of_range_get_no_certificate():
    assert designed(linear([UNSTABLE] * 4), low=-1.1, high=3.0).bound is None


@pytest.mark.parametrize(
    "agent", [THIRD, UNSTABLE_LAG, INTEGRATOR_LAG, ([1], [1, 0.2, 1]), ([-1, 1], [1, 2, 1])]
)
def test_the_compensated_agent_is_passive(agent):
    found = measured_linear(*agent)
    feedback = feedback_for(found)
    washout = washout_for({0: found}, np.array([feedback, 0.0]), wire(nx.path_graph(2)))
    frequencies = np.geomspace(1e-4, 1e4, 4000)
    plain = true_response(*agent, frequencies)
    added = true_response([washout.sigma, 0], [1, washout.pole], frequencies)
    assert np.roots(np.polyadd(agent[1], feedback * np.array(agent[0]))).real.max() < 0
    assert (plain / (1 + feedback * plain) + added).real.min() > 0
    assert (plain / (1 + feedback * plain) + 0.7 * added).real.min() < 0


def test_no_output_feedback_damps_an_undamped_position():
    assert feedback_for(measured_linear([1], [1, 0, 1])) is None


def test_the_largest_error_is_bounded_under_output_feedback():
    models = linear([UNSTABLE, LAG, THIRD, LAG])
    slopes = np.array([-1, 1, 1, 1])
    assert_holds(designed(models, norm="max"), lambda y: slopes * y - LOADS, np.inf)
