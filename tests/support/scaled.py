"""A passive Modelica agent of any shape and scale, together with its true curve."""

import functools
import math

import passivenet_fmi as pn
from tests.support import truth
from tests.support.modelica import export

# In units of U, Y and T: x rests where drag(x) = u + w, and y = x + slow + direct·u.
SOURCE = """
model M
  input Real u;
  output Real y;
  parameter Real U = 1, Y = 1, T = 1, level = 0, w = 0, x0 = 0;
  parameter Real below = 1, above = 1, kink = 0, square = 0, cube = 0, friction = 0;
  parameter Real direct = 0, share = 0, slower = 30000;
  Real x(start = x0, fixed = true), slow(start = 0, fixed = true);
equation
  T * der(x) = u / U + w - (if x < kink then below else above) * (x - kink)
    - square * abs(x) * x - cube * x ^ 3 - friction * tanh(x / 0.001);
  T * slower * der(slow) = share * u / U - slow;
  y = level + Y * (x + slow + direct * u / U);
end M;
"""


@functools.cache
def _fmu():
    return export(SOURCE)


def scaled_agent(name, settings=None, **parameters):
    """Return the agent and its true curve, in the network's u."""
    p = {"U": 1, "Y": 1, "level": 0, "w": 0, "below": 1, "above": 1} | parameters

    def point(x):
        kink = p.get("kink", 0)
        u = (p["below"] if x < kink else p["above"]) * (x - kink) - p["w"]
        u += p.get("square", 0) * abs(x) * x + p.get("cube", 0) * x**3
        u += p.get("friction", 0) * math.tanh(x / 0.001)
        return p["U"] * u, p["level"] + p["Y"] * (x + (p.get("share", 0) + p.get("direct", 0)) * u)

    agent = pn.FmuAgent(_fmu(), name=name, parameters=parameters, **(settings or {}))
    return agent, truth.Curve(point)


def random_shape(rng):
    """The parameters of a lag, kink, integrator, drag, friction, feedthrough or hidden mode."""
    slope, other = 10 ** rng.uniform(-1, 1, 2)
    lag, flat = {"below": slope, "above": slope}, {"below": 0, "above": 0}
    shapes = [
        lag,
        {"below": slope, "above": other, "kink": rng.uniform(-0.5, 0.5)},
        {"below": 0, "above": other, "kink": rng.uniform(-0.5, 0.5)},
        flat,
        flat | {"square": slope},
        flat | {"cube": slope},
        lag | {"friction": other / 5},
        lag | {"direct": other / 5},
        lag | {"share": other / 5},
    ]
    return shapes[rng.integers(len(shapes))] | {"w": rng.uniform(-2, 2), "x0": rng.uniform(-2, 2)}


def assert_tight(result, network, curves, *, within=1.05):
    """The verdict, the bound, the error and the gain all agree with the true equations."""
    true = truth.Truth(curves, network.wiring, network.controller)
    assert result.verdict == "met", result.reason
    gain = result.edges[0].gain
    error = true.error(gain)
    assert error <= result.bound <= result.epsilon
    assert abs(result.error - error) <= 0.01 * result.epsilon
    assert max(agent.experiments for agent in result.agents) <= 12
    if least := true.least_gain(result.epsilon, gain):
        assert gain <= within * least, f"the gain is {gain / least:.3f} times the least"
    return gain / least if least else None
