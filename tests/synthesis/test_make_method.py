import math
import pickle

import networkx as nx
import numpy as np
import pytest

from fmu_tools.errors import InputError
from passivenet_fmi.model.controllers import Controller, Integral, Proportional
from passivenet_fmi.synthesis.methods import METHODS, Problem, make_method, method_options
from tests.support.truth import wire

WIRING = wire(nx.path_graph(3))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("certifed", {}, "Did you mean 'certified'"),
        ("newton", {}, "Choose from certified, three-experiment"),
        ("certified", {"max_experiment": 3}, "Did you mean 'max_experiments'"),
        ("lti", {"name": 3}, "no option 'name'"),
        ("certified", {"gains": "each"}, "'uniform' or 'per-edge'"),
        ("certified", {"max_experiments": 2.5}, "max_experiments is 2.5"),
        ("certified", {"max_experiments": True}, "max_experiments is True"),
        ("three-experiment", {"max_experiments": 2}, "at least 3"),
        ("three-experiment", {"reference": math.inf}, "reference is inf"),
        ("three-experiment", {"seed": -1}, "seed is -1"),
        ("iterative", {"step_size": 0}, "step_size is 0"),
        ("iterative", {"gradual": "yes"}, "gradual is 'yes'"),
        ("ramp", {"initial_gain": "1"}, "initial_gain is '1'"),
        ("extremum-seeking", {"max_iterations": 0}, "max_iterations is 0"),
        ("fixed", {}, "there is no gain"),
        ("fixed", {"gain": -1}, "gain is -1"),
        ("fixed", {"gain": [1, math.nan]}, "a gain is nan"),
        ("fixed", {"gain": "high"}, "gain is 'high'"),
    ],
)
def test_bad_names_and_options_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        make_method(name, **options)


@pytest.mark.parametrize("epsilon", [0, -1, math.nan, math.inf, "0.1"])
def test_epsilon_must_be_positive(epsilon):
    with pytest.raises(InputError, match="epsilon"):
        Problem(WIRING, Proportional(), epsilon)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "fixed"])
def test_only_fixed_takes_an_integral_controller(name):
    method = pickle.loads(pickle.dumps(make_method(name)))
    with pytest.raises(InputError, match='method = "fixed"'):
        method.design(Problem(WIRING, Integral(), 0.1))


def test_fixed_wants_one_gain_for_each_edge():
    assert method_options("fixed") == ("gain",)
    with pytest.raises(InputError, match="3 gains for 2 edges"):
        make_method("fixed", gain=[1, 2, 3]).check(Integral(), WIRING, 0.1)


@pytest.mark.parametrize("steady", [np.negative, np.sin, np.exp, np.zeros_like, np.sum])
def test_a_controller_that_does_not_rise_through_zero_is_refused(steady):
    faulty = type("Faulty", (Controller,), {"steady": staticmethod(steady)})
    with pytest.raises(InputError, match="Faulty: its steady-state map does not rise"):
        make_method("certified").check(faulty(), WIRING, 0.1)
