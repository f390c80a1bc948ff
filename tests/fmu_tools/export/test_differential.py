"""Random models: our FMU against rumoca's own simulator."""

import os
import random

import numpy as np
import pytest
import rumoca
from fmpy.validation import validate_fmu

from tests.support.modelica import export, simulate

# Each keeps bounded arguments bounded, and is continuous.
FORMS = [
    "{} + {}", "{} - {}", "{}*tanh({})", "{}/(2 + cos({}))", "-{}", "sin({})", "atan({})",
    "exp(-{}^2)", "sqrt(1 + {}^2)", "log(2 + sin({}))", "abs({})", "min({}, {})", "max({}, {})",
    "blend({}, {})", "blend({}, {}, weight = 0.8)", "{{0.5, -0.25}}*{{{}, {}}}",
    "if {0} > 0.1 then {1} + {0} - 0.1 else {1}",
]  # fmt: skip


def expression(rng, names, depth=3):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice([*names, f"{rng.uniform(0.1, 2):.2f}"])
    operands = [f"({expression(rng, names, depth - 1)})" for _ in range(2)]
    return rng.choice(FORMS).format(*operands)


def random_model(seed):
    """Return the text, with the parameters' values left open, and the names to compare."""
    rng = random.Random(seed)
    n = rng.randint(3, 6)
    known = ["time", "p", "q", "r", "x1", "x2", "cell.x", *(f"z[{k + 1}]" for k in range(n))]

    def term(*more):
        return f"({expression(rng, [*known, *more])})"

    equations = [
        f"a1 = {term()};",
        f"{term('a1')} = 2*a2 - a1;",
        f"3*b1 + sin({term('a2')})*b2 = {term()};",
        f"b1 - (2 + q)*b2 = {term('a1')};",
        f"c + 0.3*tanh(c) + 0.1*c^3 = {term('b1')};",
        f"der(x1) = -x1 + tanh({term('c', 'b2')});",
        f"(1 + p)*der(x2) + {rng.choice([1, 30])}*x2 = sin({term('a2', 'c')});",
        f"cell.u = sin({term('b1')});",
        f"der(z[1]) = cos({term()}) - z[1];",
        f"for i in 2:{n} loop der(z[i]) = r*z[i - 1] - i*z[i] + atan({term('i')}); end for;",
    ]
    rng.shuffle(equations)
    text = f"""
        model M
          function blend
            input Real a; input Real b; input Real weight = 0.3; output Real y;
          algorithm
            y := a;
            for i in 1:2 loop y := weight*y + (1 - weight)*b/i; end for;
            if y > 1 then y := 1; end if;
          end blend;
          model Cell
            parameter Real k = 1; input Real u; Real x(start = k, fixed = true);
          equation
            der(x) = u - k*x;
          end Cell;
          parameter Real p = VALUE_P, q = VALUE_Q;
          parameter Real r = tanh({expression(rng, ["p", "q"])});
          Cell cell(k = 1 + abs({expression(rng, ["p", "r"], 2)}));
          Real x1(start = {expression(rng, ["p", "q"], 1)}, fixed = true), x2, a1, a2, b1, b2, c;
          Real z[{n}](each start = q, each fixed = true);
        initial equation
          x2 = {expression(rng, ["p", "r"], 2)};
        equation
          {" ".join(equations)}
        end M;"""
    return text, ["x1", "x2", "a1", "a2", "b1", "b2", "c", "cell.x", f"z[{n}]"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("PASSIVENET_RANDOM_MODELS", "12"))))
def test_a_random_model_agrees_with_rumoca(seed):
    """The FMU is built with other values than it is run with, so none may be baked in."""
    text, names = random_model(seed)

    def with_values(p, q):
        return text.replace("VALUE_P", str(p)).replace("VALUE_Q", str(q))

    fmu = export(with_values(0.05, 1.7), fmi_version=2 + seed % 2)
    assert validate_fmu(fmu) == []
    ours = simulate(fmu, names, stop=3.0, step=0.5, p=1.3, q=0.07)
    model = rumoca.Session().loads(with_values(1.3, 0.07), model="M")
    theirs = model.simulate(3.0, dt=0.5, config=rumoca.SimConfig(rtol=1e-10, atol=1e-10))
    rows = np.abs(np.subtract.outer(ours["time"], theirs.time)).argmin(axis=1)
    assert np.asarray(theirs.time)[rows] == pytest.approx(np.arange(7) / 2)
    for name in names:
        assert ours[name] == pytest.approx(np.asarray(theirs[name])[rows], abs=1e-5), name
