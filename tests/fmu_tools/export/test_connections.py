"""Connections that subscripts and conditions choose: right or refused, where rumoca is wrong."""

import pytest

from fmu_tools.export.refusal import Refusal
from tests.support.modelica import export, simulate, variables

# A cell is at its own e, or at the mean of those that are connected.
CELLS = """model M
    connector Pin Real v; flow Real i; end Pin;
    model Cell parameter Real e = 1; Pin p; equation p.i = p.v - e; end Cell;
    Cell a[2](e = {1, 10}), b[2](e = {100, 3}), grid[2, 2];
    parameter Real p = 1, q = sin(p) - 1, free = 1;
    parameter Integer n = 2, order[2] = {2, 1}, computed = if q < 0 then 2 else 1;
"""


@pytest.mark.parametrize(
    "equations",
    [
        "for i in 1:n loop connect(a[i].p, b[n + 1 - i].p); end for;",
        "connect(a[1:1].p, b[n:n].p); connect(a[n:n].p, b[1:1].p);",
        "for i in 1:n loop if i == 1 then connect(a[i].p, b[2].p);"
        "else connect(a[i].p, b[1].p); end if; end for;",
    ],
)
def test_crossed_wires(equations):
    result = simulate(export(f"{CELLS} equation {equations} end M;"), ["a[1].p.v", "a[2].p.v"])
    assert (result["a[1].p.v"][-1], result["a[2].p.v"][-1]) == pytest.approx((2, 55))


def test_a_parameter_that_chooses_a_connection_cannot_be_set():
    choice = "if p > 0 then connect(a[1].p, b[2].p); else connect(a[1].p, b[1].p); end if;"
    fmu = export(f"{CELLS} equation {choice} end M;")
    assert simulate(fmu, ["a[1].p.v"])["a[1].p.v"][-1] == pytest.approx(2)
    assert [variables(fmu)[name].variability for name in ("p", "free")] == ["constant", "fixed"]


@pytest.mark.parametrize(
    ("rest", "named"),
    [
        ("equation connect(a[1].p, b[end].p);", "kind of subscript"),
        ("equation connect(a[1].p, b[order[1]].p);", "kind of subscript"),
        ("equation connect(a[1].p, b[computed].p);", "kind of subscript"),
        ("equation connect(a.p, b[{2, 1}].p);", "kind of subscript"),
        (
            "equation for i in 1:n loop connect(a[i].p, b[mod(i, n) + 1].p); end for;",
            "kind of subscript",
        ),
        ("equation if q > 0 then connect(a[1].p, b[2].p); end if;", "kind of condition"),
        ("equation connect(a.p, grid[2].p);", "only some of its subscripts"),
        (
            "model Row Pin p[2]; equation p.i = p.v; end Row; Row r, s;"
            "equation connect(r.p[1], s.p[2:2]);",
            "differ in size",
        ),
        ("equation connect(a[1:2].p, b[2:3].p);", r"b\[3\] is connected, and is outside"),
        ("Cell c[computed];", "size for the component array c"),
        ("Cell c[2, order[1]];", "size for the component array c"),
    ],
)
def test_a_refusal(rest, named):
    with pytest.raises(Refusal, match=rf"line 7, class M: .*{named}"):
        export(f"{CELLS}{rest} end M;")
