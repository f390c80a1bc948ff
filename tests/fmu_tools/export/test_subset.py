"""Each construct that the manual promises, against a closed form."""

import numpy as np
import pytest
from fmpy import read_model_description
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import lambertw

from tests.support.modelica import driven, export, simulate, variables


def check(fmu, expected, **values):
    """`expected` maps names to functions of time, or to constants."""
    assert validate_fmu(fmu) == []
    result = simulate(fmu, expected, stop=3.0, step=0.25, **values)
    for name, truth in expected.items():
        wanted = truth(result["time"]) if callable(truth) else truth
        assert_allclose(result[name], wanted, rtol=1e-6, atol=1e-7, err_msg=name)


def test_inheritance_modifiers_redeclaration_and_connectors():
    fmu = export("""
        package P
          constant Real two = 2;
          record Data Real k = 1; end Data;
          connector In = input Real;
          connector Out = output Real;
          partial block Block In u; Out y; parameter Real k = 1; end Block;
          block Gain extends Block; equation y = k*u; end Gain;
          block Square extends Block; equation y = k*u^2; end Square;
          partial model Base
            extends PassiveNet.Interfaces.Agent;
            replaceable Gain gain(k = 5) constrainedby Block;
          end Base;
          model Offset outer parameter Real shift; Real value = shift; end Offset;
          model M
            extends Base(redeclare Square gain(k = data.k));
            parameter Data data(k = 3);
            inner parameter Real shift = 1;
            Offset offset;
            PassiveNet.Agents.FirstOrder lag(T = two);
            In extra[2](start = {1, 2});
            Out doubled[2];
            Gain gains[2](each k = two);
          equation
            connect(extra, gains.u);
            connect(gains.y, doubled);
            gain.u = u;
            lag.u = gain.y;
            y = lag.y + offset.value;
          end M;
        end P;""", "P.M")  # fmt: skip
    expected = {"y": lambda t: 28 * (1 - np.exp(-t / 2)) + 4, "doubled[1]": 2, "doubled[2]": 10}
    check(fmu, expected, u=2.0, shift=4.0, **{"data.k": 7.0, "extra[2]": 5.0})
    ports = {name for name, v in variables(fmu).items() if v.causality in ("input", "output")}
    assert ports == {"u", "y", "extra[1]", "extra[2]", "doubled[1]", "doubled[2]"}
    assert "offset.shift" not in variables(fmu)


def test_arrays_and_for_equations():
    fmu = export("""
        model M
          model Cell parameter Real k = 1; Real x(start = 1); equation der(x) = -k*x; end Cell;
          parameter Integer n = 5;
          parameter Real A[2, 2] = [-1, 2; -3, -0.5];
          Real x[2](start = {1, 2}), grid[4, 3], chain[n](each start = 1), gathered[3], w[4];
          Cell cells[3](k = {1, 2, 3});
          Real scalars = x*x + max(x) - min(x[1], 0) + product(w[1:2]) + x[end] + size(grid, 2);
          Real spaced[3] = linspace(0, 1, 3) + fill(2, 3) .* {i^2 for i in 1:3} + ones(3);
          Real turned[2] = (transpose(A) + identity(2) + diagonal({1, 2}))*{1, 10};
          Real shaped = sum(outerProduct({1.0, 2.0}, vector([3.0; 4.0]))) + 7;
          Real crossed[3] = cross({1.0, 2.0, 3.0}, cat(1, {4.0}, {5.0, 7.0}));
        equation
          der(x) = A*x;
          for i in 1:4, j in 1:3 loop der(grid[i, j]) = j - i*grid[i, j]; end for;
          for i in n:-1:1 loop der(chain[i]) = -i*chain[i]; end for;
          for i in 1:3 loop der(gathered[i]) = cells[i].x; end for;
          w[1:2] = A[:, 2];
          w[3:4] = sin({2, 1}) ./ {4, 2};
        end M;""")  # fmt: skip

    def x(t):
        return np.array([expm(np.array([[-1, 2], [-3, -0.25]]) * s) @ [1, 2] for s in t]).T

    expected = {
        "x[2]": lambda t: x(t)[1],
        "scalars": lambda t: (
            (x(t) ** 2).sum(0) + x(t).max(0) - np.minimum(x(t)[0], 0) - 0.5 + x(t)[1] + 3
        ),
        "grid[3,2]": lambda t: 2 / 3 * (1 - np.exp(-3 * t)),
        "grid[4,3]": lambda t: 3 / 4 * (1 - np.exp(-4 * t)),
        "chain[2]": lambda t: np.exp(-2 * t),
        "gathered[3]": lambda t: (1 - np.exp(-3 * t)) / 3,
        "w[3]": np.sin(2) / 4,
        "spaced[2]": 9.5,
        "turned[1]": -29,
        "turned[2]": 29.5,
        "shaped": 28,
        "crossed[1]": -1,
        "crossed[2]": 5,
    }
    check(fmu, expected, **{"A[2,2]": -0.25})


def test_built_in_functions_and_if():
    expressions = {
        "-time^2 + 2^(-1) + 7/2 + time^2.5": lambda t: -(t**2) + 4 + t**2.5,
        "div(-7*time, 2) + mod(-7*time, 2) + rem(-7*time, 2)": lambda t: (
            np.trunc(-3.5 * t) + np.mod(-7 * t, 2) + np.fmod(-7 * t, 2)
        ),
        "floor(time) + 2*ceil(time) + 4*integer(-time) + sign(time - 1)": lambda t: (
            np.floor(t) + 2 * np.ceil(t) + 4 * np.floor(-t) + np.sign(t - 1)
        ),
        "asin(time/4) + 2*acos(time/4) + atan(time) + atan2(time, -2) + tan(time/4)": lambda t: (
            np.pi - np.arcsin(t / 4) + np.arctan(t) + np.arctan2(t, -2) + np.tan(t / 4)
        ),
        "sinh(time) + 2*cosh(time) + tanh(time) + log(1 + time) + log10(1 + time)": lambda t: (
            np.sinh(t) + 2 * np.cosh(t) + np.tanh(t) + np.log1p(t) + np.log10(1 + t)
        ),
        "smooth(0, noEvent(abs(time - 1))) + homotopy(time, 0) + semiLinear(time - 1, 2, 3)": (
            lambda t: abs(t - 1) + t + (t - 1) * np.where(t >= 1, 2, 3)
        ),
        "if time < 1 or not late then 1 elseif time >= 2.5 and mode <> Mode.a then 2 else 3": (
            lambda t: np.where(t <= 2, 1, np.where(t >= 2.5, 2, 3))
        ),
        "if time > 1 then sqrt(time - 1) else 0": lambda t: np.sqrt(np.maximum(t - 1, 0)),
    }
    lines = "".join(f"Real e{k} = {text};\n" for k, text in enumerate(expressions))
    fmu = export(f"""
        model M
          type Mode = enumeration(a, b);
          parameter Mode mode = Mode.b;
          Boolean late = time > 2;
          Integer count = integer(time);
          Real x;
          {lines}
        equation
          if time < 1 then der(x) = 1; elseif time < 2 then 2*der(x) = -1; else der(x) = 0; end if;
        end M;""")
    expected = {f"e{k}": truth for k, truth in enumerate(expressions.values())}
    expected["x"] = lambda t: np.interp(t, [0, 1, 2], [0, 1, 0.5])
    check(fmu, {**expected, "late": lambda t: t > 2, "count": np.floor})


def test_functions():
    fmu = export("""
        model M
          function horner
            input Real c[:]; input Real x; input Real scale = 2*x; output Real y;
          protected
            Integer n = size(c, 1);
          algorithm
            y := 0;
            for i in n:-1:1 loop y := y*x + c[i]; end for;
            y := y*scale;
          end horner;
          function clip
            input Real x; output Real y;
          algorithm
            if x < 1 then y := 1; return; end if;
            y := x;
            if y > 2 then y := 2; elseif y > 1.5 then y := 1.5; end if;
          end clip;
          function both
            input Real x; output Real a; output Real b[2];
          algorithm
            a := clip(x); b[2] := x; b[1] := a + b[2];
          end both;
          function power
            input Real x; output Real y;
          protected
            Integer i; Real b[2];
          algorithm
            (y, b) := both(x); i := 0;
            while i < 3 loop y := y*x; i := i + 1; end while;
          end power;
          function pick
            input Real table[:]; input Real x; output Real y;
          algorithm
            y := table[integer(x) + 1] + sum(table[i]^2 for i in 1:2);
          end pick;
          parameter Real c[3] = {1, 2, 3};
          parameter Real derived = horner(c, 2, scale = 1);
          Real a, b[2], each_one[2] = clip({time, 2*time});
          Real p = horner(c, time), q = power(time), picked = pick({1, 2, 4, 8}, time);
        equation
          (a, b) = both(time);
        end M;""")  # fmt: skip

    def clip(t):
        return np.select([t < 1, t > 2, t > 1.5], [1, 2, 1.5], t)

    expected = {
        "derived": 25,
        "p": lambda t: (1 + 2 * t + 5 * t**2) * 2 * t,
        "a": clip,
        "b[1]": lambda t: clip(t) + t,
        "each_one[2]": lambda t: clip(2 * t),
        "q": lambda t: clip(t) * t**3,
        "picked": lambda t: 2 ** np.floor(t) + 5,
    }
    check(fmu, expected, **{"c[3]": 5.0})


@pytest.mark.parametrize("fmi_version", [2, 3])
def test_initial_equations_and_dependent_parameters(fmi_version):
    fmu = export("""
        model M
          input Real u(start = 1);
          parameter Real c = 2*b, b = a + 1, a = 1;
          final parameter Real locked = 3*a;
          parameter Real trim(fixed = false, start = 1);
          parameter Boolean twice = false;
          parameter Integer times = 1;
          Real steady(start = 1), trimmed(start = 3, fixed = true), free(start = 4);
          Real inner_one, outer_one(start = 6, fixed = true), plain, alias(start = 7);
          Real scaled = (if twice then 2 else 1)*times*locked;
        initial equation
          der(steady) = 0;
          der(trimmed) = 0;
        equation
          der(steady) = c*u - steady^3;
          der(trimmed) = trim^2 - trimmed;
          der(free) = -free;
          der(inner_one) = 0;
          outer_one = 2*inner_one;
          der(plain) = 0;
          alias = -plain;
        end M;""", fmi_version=fmi_version)  # fmt: skip
    expected = {"steady": 4, "trim": 3**0.5, "inner_one": 3, "plain": -7, "scaled": 90}
    expected["free"] = lambda t: 9 * np.exp(-t)
    check(fmu, expected, a=3.0, u=8.0, free=9.0, twice=True, times=5)
    assert variables(fmu)["locked"].causality == "calculatedParameter"


def test_algebraic_loops():
    fmu = export("""
        model M
          input Real u;
          parameter Real r = 2;
          output Real a, b, w, cube, root, negative, copy(start = -5), p, q, kinked;
          Real x(start = 1), rate;
        equation
          a + r*b = u + time;
          a - b = 1;
          w*exp(w) = u + time;
          cube^3 = u - 2 + time;
          sqrt(root) = u;
          negative^2 = u;
          copy = negative;
          p = 1/q;
          q = 1 + p;
          (if kinked > 0 then 1000*kinked else kinked) = time - 1;
          der(x) = rate;
          rate + rate^3 = -x - x^3;
        end M;""")  # fmt: skip
    expected = {
        "b": lambda t: t / 4,
        "w": lambda t: lambertw(1 + t).real,
        "cube": lambda t: np.cbrt(t - 1),
        "root": 1,
        "negative": -1,
        "q": (1 + 5**0.5) / 2,
        "kinked": lambda t: np.where(t > 1, (t - 1) / 1000, t - 1),
        "x": lambda t: np.exp(-t),
    }
    check(fmu, expected, u=1.0, r=3.0)
    with driven(fmu, u=1.0) as model:
        for u in 1e6, 1e-9, 50.0:  # far from the last solution
            model.step(1e-9, u=u)
            assert model["w"] == pytest.approx(lambertw(u + model.time).real, rel=1e-12)
            assert model["root"] == pytest.approx(u**2, rel=1e-12)
        with pytest.raises(FMICallException):
            model.step(1.0, u=-1.0)
        assert "no solution was found" in model.log[-1]


def test_asserts():
    fmu = export("""
        model M
          function safe_log
            input Real x; output Real y;
          algorithm
            assert(x > 0, "no log of " + String(x));
            y := log(x);
          end safe_log;
          parameter Real k = 1;
          input Real u(start = 1), height;
          Real x, y = if u > -5 then safe_log(u) else 0;
        initial equation
          assert(k > 0, "k must be positive");
        equation
          der(x) = height*cos(time);
          assert(x < 1, "100% too high");
          assert(u < 2, "getting warm", AssertionLevel.warning);
        end M;""")  # fmt: skip
    with driven(fmu) as model:
        model.step(1.0, u=-6.0).step(1.0, u=3.0).step(1.0)
        assert model.log == ["getting warm"]
    for values, inputs, message in [
        ({}, {"u": -2.0}, "no log of -2"),
        ({}, {"height": 2.0}, "100% too high"),  # only in the middle of the step
        ({"k": -1.0}, {}, "k must be positive"),
    ]:
        log = []
        with pytest.raises(FMICallException), driven(fmu, log=log, **values) as model:
            model.step(np.pi, **inputs)
        assert message in log[0]


def test_parameters_that_shape_the_model_cannot_be_set():
    """The front end uses up their values, so setting one would silently do nothing."""
    fmu = export("""
        model M
          model Part parameter Real k = 1; Real x = k; end Part;
          parameter Integer n = 2, terms = 3, which = 1;
          parameter Real threshold = 1, side = 1, spread = 4, free = 1, sense = 1;
          final parameter Real twice = 2*sense;
          parameter Boolean present = threshold > 0, pinned = true;
          Part optional if present;
          Part parts[n](k = fill(spread, n));
          Real x(start = 1, fixed = pinned), a, b, c;
          Real total = sum(free*i for i in 1:terms) + parts[which].x + parts[2].x;
        equation
          der(x) = 0;
          if twice > 0 then c = 1; else c = 2; end if;
          if side > 0 then a = 1; b = 2; else b = a; a = 3; end if;
        end M;""")  # fmt: skip
    settable = {name for name, v in variables(fmu).items() if v.causality == "parameter"}
    assert settable == {"free", "optional.k", "parts[1].k", "parts[2].k"}
    check(fmu, {"total": 20, "n": 2}, free=2.0)


@pytest.mark.parametrize("fmi_version", [2, 3])
def test_users_text_stays_text(fmi_version):
    fmu = export(r'''
        model 'A */ b' "<b>&amp; \"quoted\" ]]> \a é"
          Real 'x"; */ #error ??/'(start = 2, quantity = "<&>") "\"/> */ \\";
        equation
          der('x"; */ #error ??/') = -1;
          assert(time < 100, "\"); abort(); // %n%s\n\\");
        end 'A */ b';''', "'A */ b'", fmi_version=fmi_version)  # fmt: skip
    name = "'x\"; */ #error ??/'"
    check(fmu, {name: lambda t: 2 - t})
    assert read_model_description(fmu).description == '<b>&amp; "quoted" ]]>   é'
    assert (variables(fmu)[name].quantity, variables(fmu)[name].description) == ("<&>", '"/> */ \\')
    if fmi_version == 2:
        with driven(fmu) as model, pytest.raises(FMICallException):
            model.step(101.0)
        assert model.log[0].endswith('"); abort(); // %n%s\n\\')
