"""What the built-in exporter must refuse, and how it says so."""

import pytest

from fmu_tools.errors import InputError
from fmu_tools.export import build_fmu, builtin, sources
from fmu_tools.export.refusal import Refusal
from tests.support.modelica import export

# The body of the class P.Part, what the message must name, and the class at fault.
OUTSIDE = [
    ("Real x; equation der(x) = 1; when x > 1 then reinit(x, 0); end when;", "when", "Part"),
    (
        'function f input Real x; output Real y; external "C" y = sin(x); end f; Real y = f(time);',
        "external function",
        "Part.f",
    ),
    ("Real y; algorithm y := time;", "algorithm section", "Part"),
    ("Real x; initial algorithm x := 1; equation der(x) = 1;", "initial algorithm", "Part"),
    ("Real y = delay(time, 1.0);", "delay()", "Part"),
    ("Real y = if initial() then 1 else 2;", "initial()", "Part"),
    ("discrete Real d = 1;", "discrete Real", "Part"),
    ("Real x(fixed = true); initial equation x = 1; equation der(x) = 1;", "more initial", "Part"),
    ("Real x, y; equation x = 1; x = 2;", "singular", "Part"),
    ("Real x; Boolean b = x > 0; equation x = if b then 1 else time;", "algebraic loop", "Part"),
    (
        "connector C Real p; flow Real m; stream Real h; end C; C c; equation c.p = 1; c.h = 1;",
        "stream",
        "Part.C",
    ),
    ("Real x[501]; equation der(x) = -x;", "500 states", "M"),
    # The front end drops these three without a word.
    ('Real x = time; equation terminate("done");', "terminate()", "Part"),
    (
        'function check input Real x; algorithm assert(x < 1, "no"); end check; '
        "Real x = time; equation check(x);",
        "check()",
        "Part",
    ),
    (
        'Real x; equation if time > 1 then x = 1; assert(x < 0, "no"); else x = 2; end if;',
        "assert inside an if-equation",
        "Part",
    ),
    # It gets this wrong without a word.
    (
        "model A Real x[2] = {1, 2}; end A; A a[2]; Real y = sum(a.x[1]);",
        "slice of the component array a",
        "Part",
    ),
    # And it fails on these.
    ("Real x, y = time; equation der(x - y) = 1;", "der() of an expression", "Part"),
    (
        "connector C Real v; flow Real i; end C; model R C c[2]; equation c.v = c.i; end R;"
        "R a, b; equation connect(a.c[:], b.c[1:2]);",
        "the subscript `:` in a connect",
        "Part",
    ),
    (
        "Real x[3]; equation for i in 1:3 loop x[i] = sum(j for j in 1:i); end for;",
        "reduction whose range is not constant",
        "Part",
    ),
    (
        "function f input Real x; output Real y; algorithm y := x; "
        "while y > 1 loop y := y/2; end while; end f; Real y = f(time);",
        "while loop",
        "Part.f",
    ),
    (
        "Real x[5], y[5]; equation for i in 1:5 loop "
        "der(x[i]) = -y[i]; der(y[i]) = sum(x[j] for j in 1:5); end for;",
        "comprehension",
        "M",
    ),
]


@pytest.mark.parametrize(("body", "construct", "culprit"), OUTSIDE, ids=[c[1] for c in OUTSIDE])
def test_a_construct_outside_the_subset(body, construct, culprit):
    text = f"package P\nmodel M Part part; end M;\nmodel Part {body} end Part;\nend P;"
    with pytest.raises(Refusal) as refusal:
        export(text, "P.M")
    assert construct in refusal.value.cause
    assert refusal.value.place.endswith(f"class P.{culprit}")
    assert culprit == "M" or "Model.mo, line 3" in refusal.value.place
    assert "OpenModelica" in refusal.value.remedy


def test_a_lone_file_that_says_within_is_checked_too():
    with pytest.raises(Refusal, match="terminate"):
        export('within A.B; model M Real x = time; equation terminate("done"); end M;', "A.B.M")


def test_an_unused_class_is_no_reason_to_refuse():
    text = """
        package P
          model Other equation terminate("done"); end Other;
          model M output Real y = time; end M;
        end P;"""
    assert export(text, "P.M").endswith("P_M.fmu")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda flat: flat.update(clocked_partitions=[{}]), "clocked_partitions"),
        (lambda flat: flat["equations"][0].update(residual={"Novel": {}}), "Novel"),
        (lambda flat: flat["equations"][0]["residual"]["Binary"].update(op="Xor"), "Xor"),
        (lambda flat: next(iter(flat["functions"].values()))["body"].append({"Goto": {}}), "Goto"),
        (lambda flat: flat["equations"][0]["residual"]["Binary"].pop("lhs"), "lhs"),
        (lambda flat: flat["variables"]["y"].update(variability="Clocked"), "Clocked"),
    ],
)
def test_a_node_that_the_exporter_does_not_know(change, named, monkeypatch):
    flatten = builtin.flatten

    def changed(*arguments):
        flat = flatten(*arguments)
        change(flat)
        return flat

    monkeypatch.setattr(builtin, "flatten", changed)
    text = """
        function f input Real x; output Real y; algorithm y := x; end f;
        model M Real y; equation y = f(time); end M;"""
    with pytest.raises(Refusal, match=rf"(?s)class \w+: .*{named}.*OpenModelica"):
        export(text)


def test_a_syntax_error_gives_the_file_and_line(tmp_path):
    package = tmp_path / "my library"
    package.mkdir()
    (package / "package.mo").write_text("package P end P;")
    (package / "M.mo").write_text("within P;\nmodel M\n  Real x;\nequation\n  x = 1 +* 2;\nend M;")
    with pytest.raises(InputError, match="syntax error") as error:
        build_fmu("P.M", source=package)
    assert error.value.place == f"{package / 'M.mo'}, line 5"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("model M Real x = missing; end M;", "missing"),
        ("model M Real x, y; equation x = y; end M;", "1 equations, 2 unknowns"),
        ("partial model M Real x = 1; end M;", "partial"),
        ("model N end N;", "no class M"),
        ("", "no class M"),
    ],
)
def test_a_faulty_model(text, named):
    with pytest.raises(InputError, match=named):
        export(text)


@pytest.mark.parametrize(
    ("model", "options", "named"),
    [
        ("PassiveNet.Agents.Vehicel", {}, "Did you mean PassiveNet.Agents.Vehicle"),
        ("Vehicle", {}, "Did you mean PassiveNet.Agents.Vehicle"),
        ('M); system("ls', {}, "not the name of a Modelica class"),
        ("M", {"source": "nowhere.mo"}, "nowhere.mo: there is no such"),
        ("M", {"source": "."}, "no package.mo"),
        ("M", {"backend": "dymola"}, "dymola"),
        ("M", {"fmi_version": 1}, "FMI version 1"),
    ],
)
def test_a_faulty_argument(model, options, named):
    with pytest.raises(InputError, match=named):
        build_fmu(model, **options)


def test_a_library_class_with_a_source_that_does_not_hold_it():
    with pytest.raises(InputError, match="Leave out the source"):
        export("model M Real x = 1; end M;", "PassiveNet.Agents.Vehicle")


def test_sources_have_a_size_limit(tmp_path, monkeypatch):
    with (tmp_path / "Huge.mo").open("wb") as file:
        file.truncate(sources.LARGEST_FILE + 1)
    with pytest.raises(InputError, match="16 MiB"):
        build_fmu("M", source=tmp_path / "Huge.mo")
    monkeypatch.setattr(sources, "MOST_FILES", 3)
    with pytest.raises(InputError, match="over 3 files"):
        sources.read_package(sources.library_folder())
