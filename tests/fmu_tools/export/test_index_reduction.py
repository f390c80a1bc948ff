"""Models whose equations tie their states together, against closed forms."""

import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose

from fmu_tools.export.refusal import Refusal
from tests.support.modelica import driven, export, simulate, variables

MASS = "model Mass parameter Real m = 1; Real s, v, f; equation der(s) = v; m*der(v) = f; end Mass;"


@pytest.mark.parametrize("fmi_version", [2, 3])
def test_constraints_of_each_kind(fmi_version):
    fmu = export(f"""
        model M
          {MASS}
          parameter Real lever = 2;
          Mass a(s(start = 1, fixed = true), v(start = 0, fixed = true)), b(m = 0.75);
          Mass driven(m = 3);
          Mass left(v(start = 5)), right(s(stateSelect = StateSelect.prefer));
          Real x(start = 1, fixed = true), curved = exp(x), sensed = der(curved);
          Real ramp = if time < 1 then 0 else 2*(time - 1), slope = der(ramp);
        equation
          b.s = lever*a.s;
          a.f + lever*b.f = -16*a.s;
          driven.s = sin(time);
          left.s = -right.s;
          left.f = right.f;
          der(x) = -x;
        end M;""", fmi_version=fmi_version)  # fmt: skip
    assert validate_fmu(fmu) == []
    assert (
        variables(fmu)["der(right.s)"].derivative and not variables(fmu)["der(left.s)"].derivative
    )
    for lever in 2.0, 4.0:
        result = simulate(fmu, variables(fmu), stop=3.0, step=0.3, lever=lever)
        t = result["time"]
        expected = {
            "b.s": lever * np.cos(4 * t / np.sqrt(1 + 0.75 * lever**2)),
            "driven.f": -3 * np.sin(t),
            "right.s": -5 * t,  # the start value counts, though its variable is no state
            "sensed": -np.exp(np.exp(-t) - t),
            "slope": 2 * (t > 1),
        }
        for name, truth in expected.items():
            assert_allclose(result[name], truth, atol=2e-6, err_msg=name)


def test_what_only_the_parameters_can_break_fails_at_the_start():
    fmu = export(f"""
        model M
          {MASS}
          parameter Real other = 2, height = 0;
          Mass a(v(start = 1, fixed = true)), b(v(start = other, fixed = true));
          Real step = if time < 1 then 0 else height, rate = der(step);
        equation
          b.s = 2*a.s;
          a.f + 2*b.f = 0;
        end M;""")
    assert simulate(fmu, ["b.s"])["b.s"] == pytest.approx(2 * np.arange(6))
    for values, message in ({"other": 3.0}, "contradicts"), ({"height": 1.0}, "jumps"):
        log = []
        with pytest.raises(FMICallException), driven(fmu, log=log, **values):
            pass
        assert message in log[0]


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ("input Real u; Real x = 2*u, y = der(x);", "the derivative of the input u"),
        ("Real x = if time > 1 then 1 else 0, y = der(x);", "the derivative of a jump"),
        ("Real x = abs(time - 1), v = der(x), a = der(v);", "the derivative of a jump"),
        ("Real z, x = sign(z), y = der(x); equation der(z) = 1;", "the derivative of a jump"),
        (
            f"{MASS} Mass x, y; Real rod; equation x.f = rod*x.s; y.f = rod*y.s - 9.81;"
            "x.s^2 + y.s^2 = 1;",
            "no constant coefficient",
        ),
        (f"{MASS} Mass a, b; equation a.s = b.s; 2*a.s = 2*b.s;", "constraint"),
    ],
)
def test_a_reduction_that_could_go_wrong_is_refused(body, named):
    with pytest.raises(Refusal, match=rf"line 2, class M.*{named}"):
        export(f"model M\n{body} end M;")


def test_homotopy_chooses_the_branch_and_then_leaves_no_trace():
    fmu = export("""
        model M
          parameter Real side = -1;
          Real latch(start = 0.5), x(start = 0.1), plain = homotopy(time, 7);
        initial equation
          der(x) = 0;
        equation
          latch = homotopy(simplified = side, actual = max(-1, min(1, 10*latch)));
          der(x) = homotopy(4*x - x^3, 3*side - x);
        end M;""")
    assert validate_fmu(fmu) == []
    for side in -1.0, 1.0:
        result = simulate(fmu, ["latch", "x", "plain"], side=side)
        assert (result["latch"], result["x"]) == (pytest.approx(side), pytest.approx(2 * side))
        assert result["plain"] == pytest.approx(result["time"])
