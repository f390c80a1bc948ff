"""A program written against a release keeps working. Never edit a release's record."""

import json
from pathlib import Path

import pytest

from tests.support.offered import offered

RELEASES = sorted(Path(__file__).with_name("releases").glob("*.json"))


@pytest.fixture(scope="module")
def now():
    return offered()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def then(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def broken_calls(old, new):
    """Yield why a call that suits the parameters `old` may not suit `new`."""
    known = {name: (kind, default) for name, kind, default in new}
    for position, (name, kind, default) in enumerate(old):
        if name not in known:
            yield f"{name} is gone"
        elif kind.startswith("POSITIONAL") and new[position : position + 1] != [
            [name, *known[name]]
        ]:
            yield f"{name} has moved"
        elif known[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed in another way"
        elif default is not None and known[name][1] != default:
            yield f"{name} has another default"
    before = {name for name, _, _ in old}
    yield from (f"{n} is required" for n, _, default in new if default is None and n not in before)


def broken_uses(old, new):
    yield from broken_calls(old["parameters"], new["parameters"])
    for part in ("fields", "bases", "members"):
        there = {*new.get("fields", ()), *new.get("bases", ()), *new.get("members", ())}
        yield from (f"{name} is gone" for name in old.get(part, ()) if name not in there)
    for name, parameters in old.get("members", {}).items():
        if parameters is not None and name in new["members"]:
            yield from (f"{name}: {why}" for why in broken_calls(parameters, new["members"][name]))
    for name in {*new.get("abstract", ())} - {*old.get("abstract", ())}:
        yield f"subclasses must now define {name}"


def broken_flags(old, new):
    for name, flag in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        kept = new[name]
        if (kept["values"], kept["default"]) != (flag["values"], flag["default"]):
            yield f"{name} takes other values, or has another default"
        if flag["repeats"] > kept["repeats"] or flag["required"] < kept["required"]:
            yield f"{name} is stricter"
        if kept["choices"] and not {*flag["choices"]} <= {*kept["choices"]}:
            yield f"{name} has lost a choice"
    yield from (f"{n} is required" for n, flag in new.items() if flag["required"] and n not in old)


def broken_keys(old, new):
    yield from (f"{value} is refused" for value in old["takes"] if value not in new["takes"])
    yield from (f"{key} is required" for key in new["needs"] if key not in old["needs"])


@pytest.mark.parametrize(
    ("part", "compare"), [("names", broken_uses), ("commands", broken_flags), ("keys", broken_keys)]
)
def test_all_is_still_there_and_compatible(then, now, part, compare):
    broken = {
        name: list(compare(old, now[part][name])) if name in now[part] else ["it is gone"]
        for name, old in then[part].items()
    }
    assert broken and {name: why for name, why in broken.items() if why} == {}


def test_the_plugins_options_and_fixtures(then, now):
    assert {*then["plugin"]} <= {*now["plugin"]}


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("new", "why"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "0"]], []),
        ([A], ["b is gone"]),
        ([A, ["c", "POSITIONAL_OR_KEYWORD", "0"], B], ["b has moved"]),
        ([A, ["b", "KEYWORD_ONLY", "1"]], ["b is passed in another way"]),
        ([A, [*B[:2], "2"]], ["b has another default"]),
        ([A, B, ["c", "KEYWORD_ONLY", None]], ["c is required"]),
    ],
)
def test_the_comparison_sees_each_kind_of_break(new, why):
    assert list(broken_calls([A, B], new)) == why
