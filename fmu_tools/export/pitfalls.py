"""Where rumoca's flat model is wrong or incomplete even for plain Modelica, and says nothing of it.

It drops some statements, confuses some subscripts, and uses up some parameters without a record.
Each case is found here, mostly in the plain text, and errs towards refusing. All have tests, to be
run again for any other version of rumoca.
"""

import re
from collections.abc import Iterator

from fmu_tools.export.language.guards import ELEMENT, MISFIT
from fmu_tools.export.language.tokens import Untrusted, with_depth
from fmu_tools.export.model import Json, Unsupported, span_of
from fmu_tools.export.outline import Outline
from fmu_tools.export.refusal import Span
from fmu_tools.export.sources import IDENTIFIER

_NAME = re.compile(IDENTIFIER)
_HANDLED_CALLS = ("assert", "connect", "reinit", "Connections")


def refuse_pitfalls(flat: Json, outline: Outline) -> None:
    kept = [*flat["assert_equations"], *flat["initial_assert_equations"]]
    kept += [item for item in _selections(flat) if item["kind"] == "BranchSelection"]
    _refuse_dropped_calls(outline, [span for item in kept if (span := span_of(item))])
    _refuse_subscript_across_components(outline, _component_arrays(flat))
    _refuse_dropped_sizes(flat, outline)


def _statements(outline: Outline) -> Iterator[tuple[str, list[str], Span]]:
    """Leave out functions, which the flat model has as they were written."""
    for statement in outline.statements:
        if statement.owner.kind != "function" and statement.section != "header":
            yield statement.section.removeprefix("initial "), statement.texts, statement.span


def _selections(flat: Json) -> Json:
    return flat.get("parameter_branch_selections", [])


def _last(name: str) -> str:
    return str(_NAME.findall(name)[-1])


def _component_arrays(flat: Json) -> set[str]:
    return {
        part["ident"]
        for declaration in flat["variables"].values()
        for part in declaration["component_ref"]["parts"][:-1]
        if part["subs"]
    }


def _refuse_dropped_calls(outline: Outline, kept: list[Span]) -> None:
    conditions: list[Span] = []  # the headers of the enclosing if-equations
    for section, texts, span in _statements(outline):
        if section != "equation":
            continue
        if texts[0] == "if":
            conditions.append(span)
        elif texts[:2] == ["end", "if"]:
            conditions = conditions[:-1]
        elif texts[0] == "assert" and f'"{ELEMENT}"' not in texts:
            places = [span, *conditions[-1:]]
            if conditions and not any(a <= start < b for a, b in places for start, _ in kept):
                raise Unsupported("an assert inside an if-equation", span)
        elif _is_call(texts) and texts[0] not in _HANDLED_CALLS:
            name = "".join(texts[: texts.index("(")])
            raise Unsupported(f"the call of {name}() as an equation", span)


def _is_call(texts: list[str]) -> bool:
    return texts[-1] == ";" and "(" in texts and "=" not in _outermost(texts)


def _refuse_subscript_across_components(outline: Outline, arrays: set[str]) -> None:
    """`pipes.x[1]` would be read as `pipes[1].x`."""
    for _, texts, span in _statements(outline):
        for k in (k for k, text in enumerate(texts) if text in arrays):
            end = k + 1
            while texts[end : end + 1] == ["."]:
                end += 2
            if end > k + 1 and texts[end : end + 1] == ["["] and _NAME.fullmatch(texts[end - 1]):
                raise Unsupported(f"a slice of the component array {texts[k]}", span)


def _refuse_dropped_sizes(flat: Json, outline: Outline) -> None:
    """`Part parts[n]` is taken for one part if rumoca cannot evaluate n."""
    for declaration in flat["variables"].values():
        parts = declaration["component_ref"]["parts"][:-1]
        members = outline.member([part["ident"] for part in parts])
        for part, member in zip(parts, members, strict=False):
            if len(part["subs"]) < len(member.dimensions):
                construct = f"this kind of size for the component array {member.name.text}"
                raise Untrusted(construct, member.name)


def used_up_parameters(flat: Json, outline: Outline) -> Iterator[str]:
    """Yield the variables whose values may be built into the flat model, if they are parameters."""
    variables = flat["variables"]
    for selection in _selections(flat):
        for candidates in selection["references"]:  # innermost scope first
            names = [re.sub(r"\[[\d, ]*\]$", "", name) for name in candidates]
            yield from [name for name in names if name in variables][:1]
    any_type, whole, in_conditions = _names_by_position(outline, _component_arrays(flat))
    for name, declaration in variables.items():
        last = _last(name)
        # A final parameter is marked for evaluation too, but is only used up by a condition.
        is_final = name in flat["variable_final_flags"]
        if (
            last in any_type
            or (last in whole and declaration["is_discrete_type"])
            or (declaration["evaluate"] and (not is_final or last in in_conditions))
            or (is_final and last in in_conditions)
        ):
            yield name


def _names_by_position(outline: Outline, arrays: set[str]) -> tuple[set[str], set[str], set[str]]:
    """Return the names that shape the model, those that do if whole, and those in conditions."""
    any_type: set[str] = set()
    whole: set[str] = set()
    in_conditions: set[str] = set()
    before: list[str] = []
    for section, texts, _ in _statements(outline):
        if section != "equation":
            any_type.update(_condition_of_component(texts))
        elif before[:1] == ["if"] and any(map(MISFIT.match, texts)):  # a condition of a connect
            any_type.update(_values(before))
        before = texts
        for k, text in enumerate(texts):
            if text == "in" or (text == "=" and texts[k - 1] == "fixed"):
                any_type.update(_values(_argument(texts, k + 1, {",", "loop"})))
            elif text == "[" and (texts[k - 1] == ")" or _NAME.fullmatch(texts[k - 1])):
                inside = _values(_argument(texts, k + 1, set()))
                (any_type if inside & {"integer", "if"} else whole).update(inside)
            elif text == "fill" and section != "equation" and not arrays.isdisjoint(texts):
                # `Part parts[n](k = fill(a, n))` gives each k the value of a, not a itself.
                any_type.update(_values(_argument(texts, k + 2, set())))
            elif text in ("fill", "zeros", "ones", "identity", "linspace"):
                whole.update(_values(_argument(texts, k + 2, set())))
            elif text in ("if", "elseif"):
                in_conditions.update(_argument(texts, k + 1, {"then"}))
    return any_type, whole, in_conditions


def _outermost(texts: list[str]) -> list[str]:
    return [text for depth, text in with_depth(texts) if depth == 0]


def _condition_of_component(texts: list[str]) -> list[str]:
    """Return what follows an `if` that has no `then`."""
    unclosed: list[int] = []
    for k, (depth, text) in enumerate(with_depth(texts)):
        if depth == 0 and text == "if":
            unclosed.append(k)
        elif depth == 0 and text == "then":
            unclosed = unclosed[:-1]
    return texts[unclosed[0] :] if unclosed else []


def _argument(texts: list[str], start: int, stops: set[str]) -> list[str]:
    for k, (depth, text) in enumerate(with_depth(texts[start:])):
        if depth < 0 or (depth == 0 and text in stops):
            return texts[start : start + k]
    return texts[start:]


def _values(texts: list[str]) -> set[str]:
    """Leave out the arrays of which only the size is asked."""
    kept: set[str] = set()
    skip_to = 0
    for k, text in enumerate(texts):
        if text == "size":
            skip_to = max(skip_to, k + 2 + len(_argument(texts, k + 2, {","})))
        elif k >= skip_to:
            kept.add(text)
    return kept
