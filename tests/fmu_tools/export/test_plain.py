"""Modification, redeclaration, inheritance and look-up, by the rules of the specification."""

import random

import pytest

from fmu_tools.errors import InputError
from tests.support.modelica import export, simulate

PART = "model A parameter Real k = 1, j = 2; Real x = k; end A;"
RECORD = "record R Real a = 1, b = 2*a; end R;"
# In each, y is 7.
FORMS = [
    f"{PART} parameter Real k = 7; A a(k = k); Real y = a.x;",
    f"{PART} model B parameter Real j = 3; A a; end B; parameter Real j = 7; B b(a.k = j);"
    "Real y = b.a.x;",
    f"{PART} parameter Real j[2] = {{6, 7}}; A a[2](k = j); Real y = a[2].x;",
    f"{PART} parameter Real j = 7; model B = A(k = j); B b[2]; Real y = b[2].x;",
    f"{PART} model B = A[2](k = {{6, 7}}); B b; Real y = b[2].x;",
    f"{PART} model B replaceable model K = A; K a(k = 7); end B; parameter Real p = 3;"
    "B b(redeclare model K = A(k = p)); Real y = b.a.x;",
    f"{PART} model B replaceable A a(k = 3, j = 6); end B; B b(redeclare A a(k = 1));"
    "Real y = b.a.k + b.a.j;",
    f"{PART} model B replaceable A a(k = 3) constrainedby A(j = 6); end B; B b(redeclare A a);"
    "Real y = b.a.k + b.a.j;",
    f"{PART} model B replaceable A a; end B; model C = B(redeclare replaceable A a(k = 3));"
    "C c(redeclare A a(j = 6)); Real y = c.a.k + c.a.j;",
    "model B replaceable Real x[2] = {1, 2}; end B; extends B; redeclare Real x = {6, 7};"
    "Real y = x[2];",
    f"{PART} model B extends A(k = 7); end B; model C extends A(k = 7); end C; extends B;"
    "extends C; Real y; equation y = x;",
    "model B Real x; equation x = 7; end B; model C extends B; end C; extends B; extends C;"
    "Real y = x;",
    "model B constant Real k = 1; model C Real x = k; end C; C c; end B; B a(k = 3), b(k = 4);"
    "Real y = a.c.x + b.c.x;",
    "package P constant Real k = 1; function f output Real y = k; end f; end P;"
    "package Q = P(k = 6); Real y = P.f() + Q.f();",
    "package P constant Real k = 1; end P; package Q constant Real k = 7; end Q;"
    "model B replaceable package Medium = P; Real x = Medium.k; end B;"
    "B b(redeclare package Medium = Q); Real y = b.x;",
    "package P constant Real k = 7; model B Real x = k; end B; end P; extends P.B;"
    "parameter Real k = 1; Real y = x;",
    "model B function f output Real y = 3; end f; Real x = f(); end B; B b;"
    "model C function f output Real y = 4; end f; Real x = f(); end C; C c; Real y = b.x + c.x;",
    "function sin input Real x; output Real y = 7*x; end sin; Real y = sin(1);",
    "function f input Real x, k = 1; output Real y = k*x; end f; function g = f(k = 7);"
    "Real y = g(1);",
    'package P constant Real k = 2*3; end P; Real y = 7; equation assert(y >= P.k, "too low");',
    "package P constant Real c[:] = {1, 7}; constant Integer n = size(c, 1); end P;"
    "Real x[P.n] = P.c, y = x[P.n];",
    "function f input Integer k; output Integer n; algorithm n := k + 1; end f;"
    "package P constant Integer n = f(1); end P; Real x[P.n] = {1, 7}, y = x[2];",
    "package P constant Integer n = 3; end P; Real y = sum(n for n in 2:P.n) + 2;",
    f"{RECORD} parameter R r(a = 3.5); Real y = r.b;",
    f"{RECORD} record S extends R(b = 7); end S; model B parameter R r(b = 3); end B;"
    "parameter S s; B c(r = s); Real y = c.r.b;",
    f"{RECORD} parameter Real p = 3.5; record S = R(a = p); parameter S s; Real y = s.b;",
    f"{RECORD} package P constant R c(a = 3.5); end P; Real y = P.c.b;",
    "type T = Real(start = 7, fixed = true); type V = T[2]; V x[3]; Real y = x[3, 2];"
    "equation der(x) = zeros(3, 2);",
    "model B outer parameter Real p; Real x = p; end B; B b; inner parameter Real p = 1;"
    "model C inner parameter Real p = 6; B b; end C; C c; Real y = c.b.x + b.x;",
    "model B outer Real p; end B; model C parameter Real k; inner Real p = k; B b[2]; end C;"
    "inner Real p = 1; B b; C c[2](k = {3, 6}); Real y = c[2].b[1].p + b.p;",
    "model B outer Real p; Real x; equation if p > 0.5 then x = 6 + der(p); else x = 0; end if;"
    'end B; inner Real p; B b; Real y = b.x; equation der(p) = 1; assert(b.p == p, "differs");',
    "model B outer Real p; outer Boolean on; Real x = if on then p + 1 else 0; end B; B b;"
    "inner Real p = time; inner Boolean on = time > 1; Real y;"
    "equation if b.p > 1 and b.on then y = b.x + der(b.p); else y = 0; end if;",
]


def test_each_form():
    classes = "".join(f"model F{k} {form} end F{k};\n" for k, form in enumerate(FORMS))
    parts = "".join(f"F{k} f{k};" for k in range(len(FORMS)))
    names = [f"f{k}.y" for k in range(len(FORMS))]
    result = simulate(export(f"{classes} model M {parts} end M;"), names)
    assert {form for form, name in zip(FORMS, names, strict=True) if result[name][-1] != 7} == set()


def random_hierarchy(rng):
    """Return classes that nest, extend and modify each other, and the last one's values.

    A class is kept as the value of each parameter in it: a number, or the path of another.
    """
    text, classes = "model C0 parameter Real p = 1, q = 2; end C0;\n", [{"p": 1, "q": 2}]

    def modifier(values, prefix):
        arguments, changed = [], {}
        for path in rng.sample(sorted(values), min(3, len(values))):
            if path != "p" or prefix:
                changed[prefix + path] = value = rng.choice(["p", rng.randrange(100)])
                name, _, rest = path.partition(".")
                nested = rest and rng.random() < 0.5
                arguments.append(f"{name}({rest} = {value})" if nested else f"{path} = {value}")
        moved = {prefix + k: v if isinstance(v, int) else prefix + v for k, v in values.items()}
        return ", ".join(arguments), {**moved, **changed}

    for n in range(1, 6):
        base = rng.randrange(n)
        arguments, values = modifier(classes[base], "")
        text += f"model C{n} extends C{base}({arguments});"
        for name in f"a{n}", f"b{n}":
            kind = rng.randrange(n)
            arguments, inside = modifier(classes[kind], f"{name}.")
            text += rng.choice(
                [
                    f"C{kind} {name}({arguments});",
                    f"model K{name} = C{kind}({arguments}); K{name} {name};",
                    f"replaceable C{kind} {name} constrainedby C{kind}({arguments});",
                ]
            )
            values |= inside
        text += f"end C{n};\n"
        classes.append(values)
    return text, classes[-1]


@pytest.mark.parametrize(("kind", "seed"), [("model", 0), ("model", 2), ("record", 27)])
def test_a_random_hierarchy(kind, seed):
    """On the last two, rumoca's own merging of modifiers goes wrong."""
    text, values = random_hierarchy(random.Random(seed))
    text = text.replace("model", kind) + "model M C5 c; Real y = time; end M;"

    def value(path):
        return values[path] if isinstance(values[path], int) else value(values[path])

    result = simulate(export(text), [f"c.{path}" for path in values])
    assert [result[f"c.{path}"][-1] for path in values] == [value(path) for path in values]


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (f"{PART} A a(kk = 2);", "A has no kk"),
        (f"{PART} extends A(y = 2); Real y = 1;", "A has no y"),
        ("Real x(begin = 1) = 1;", "Real has no begin"),
        (f"{PART} A a(x.start = 1, x(start = 2));", "start is given two values"),
        (f"{PART} model B = A(final k = 2); B b(k = 3);", "k is final"),
        (f"{PART} model B extends A(k = 2); end B; extends A; extends B;", "k is inherited"),
        (f"{RECORD} model B R r = R(); end B; B b(r.a = 2);", "r has a value as a whole"),
        ("constant Real c; Real x = c;", "the constant c has no value"),
        (f"{PART} A a; Real x = a.z;", "A has no z"),
        ("Real x[2]; equation for i in 1:3 loop x[i] = i; end for;", "beyond the size"),
        (
            "connector C Real v; flow Real i; end C; model B C c(v = c.i); end B; B b[2];"
            "equation for i in 1:2 loop connect(b[i].c, b[i + 1].c); end for;",
            r"b\[3\] is connected, and is outside",
        ),
        (f"{RECORD} record S R r; end S; record T R r; S s; end T; T t;", "the same name"),
        ("Real x = 1; Real x = 2;", "x is declared twice"),
        ("redeclare Real x = 1;", "M has no x"),
        ("model B extends C; end B; model C extends B; end C; B b;", "extends itself"),
        ("model B B b; end B; B b;", "contains itself"),
        ("model B outer Real p = 2; end B; inner Real p = 1; B b;", "p is outer"),
        ("model B outer Real p[1]; end B; inner Real p[2] = {1, 2}; B b;", "differ in size"),
        ("model B outer Integer n; end B; inner Real n = 1.5; B b;", "differ in type"),
        ("parameter Real p = 1; model B Real x = p; end B; B b;", "p, no constant"),
        ("type E = enumeration(a, b, a); E e = E.a;", "a is declared twice"),
        (
            f"{PART} model V = A[2]; model B extends V; Real y = 1; end B; B b;",
            "B extends an array",
        ),
        ("import P.*; import Q.*; Real x = k;", "k is imported from two places"),
    ],
)
def test_a_model_with_no_single_meaning(body, named):
    packages = "package P constant Real k = 1; end P; package Q constant Real k = 2; end Q;"
    with pytest.raises(InputError, match=rf"Model.mo, line 2, class M.*{named}"):
        export(f"{packages}\nmodel M {body} end M;")


@pytest.mark.parametrize(
    "body",
    [
        "record C extends B(q = p); end C; parameter C c;",
        "parameter B c(q = R(a = 7));",
        "parameter B d(q(a = 7)), c = d;",
        "model C parameter B b; end C; parameter R s(a = 7); C c(b(q = s));",
    ],
)
def test_a_whole_record_never_loses_to_a_modifier_in_its_class(body):
    """rumoca would leave q.a at 5."""
    with pytest.raises(InputError, match="a whole record whose class modifies the part a"):
        export(f"model M {RECORD} record B R p(a = 7), q(a = 5); end B; {body} end M;")


def test_an_imported_literal_is_not_called_invalid():
    with pytest.raises(InputError, match="support an import of the enumeration literal b"):
        export(
            "package P type E = enumeration(a, b); end P; model M import P.E.b; P.E e = b; end M;"
        )
