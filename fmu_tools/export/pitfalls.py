"""Where rumoca's flat model is wrong or incomplete, and says nothing of it.

It drops some statements, confuses some names, and uses up some parameters without a record. Each
case is found here, mostly in the source's tokens, and errs towards refusing. All have tests, to be
run again for any other version of rumoca.
"""

import re
from collections.abc import Iterator

from fmu_tools.export.model import Json, Span, Unsupported, span_of, tagged
from fmu_tools.export.outline import Class, Outline, with_depth
from fmu_tools.export.sources import IDENTIFIER

_NAME = re.compile(IDENTIFIER)
_HANDLED_CALLS = ("connect", "reinit", "Connections")
_BUILT_IN = re.compile(
    "abs|sign|sqrt|div|mod|rem|ceil|floor|integer|min|max|sum|product|a?(sin|cos|tan)[h2]?|exp|"
    "log(10)?|smooth|noEvent|homotopy|semiLinear|size|ndims|scalar|vector|zeros|ones|fill|cat|"
    "identity|diagonal|linspace|transpose|outerProduct|cross"
)


def refuse_pitfalls(flat: Json, outline: Outline) -> None:
    kept = [*flat["assert_equations"], *flat["initial_assert_equations"]]
    kept += [item for item in _selections(flat) if item["kind"] == "BranchSelection"]
    kept_spans = [span for item in kept if (span := span_of(item))]
    component_arrays = _component_arrays(flat)
    for found in outline.used:
        _refuse_dropped_calls(found, kept_spans)
        _refuse_changed_packages(found)
        _refuse_hidden_built_in(found, outline)
        _refuse_subscript_across_components(found, component_arrays)
    _refuse_modified_constants(flat, outline)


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


def _refuse_modified_constants(flat: Json, outline: Outline) -> None:
    """A nested class sees a constant of the model around it as declared, and not as modified."""
    declarations = [
        (found, texts, span)
        for found in outline.used
        for _, texts, span in found.statements()
        if "constant" in texts
    ]
    for name, item in flat["variables"].items():
        if tagged(item["variability"])[0] != "Constant":
            continue
        last, (bound_at, _) = _last(name), span_of(item["binding"]) or (-1, -1)
        owners = [(found, span) for found, texts, span in declarations if last in texts]
        if not item["binding_from_modification"] and any(a <= bound_at < b for _, (a, b) in owners):
            continue
        for found in outline.used:
            is_nested = found.parent and found.parent.kind != "package"
            for token in found.tokens if is_nested else ():
                if token.text == last and all(found is not owner for owner, _ in owners):
                    construct = f"the modified constant {last} in a nested class"
                    raise Unsupported(construct, (token.start, token.end))


def _refuse_dropped_calls(found: Class, kept: list[Span]) -> None:
    conditions: list[Span] = []  # the headers of the enclosing if-equations
    for section, texts, span in found.statements():
        if section != "equation":
            continue
        if texts[0] == "if":
            conditions.append(span)
        elif texts[:2] == ["end", "if"]:
            conditions = conditions[:-1]
        elif texts[0] == "assert":
            places = [span, *conditions[-1:]]
            if conditions and not any(a <= start < b for a, b in places for start, _ in kept):
                raise Unsupported("an assert inside an if-equation", span)
        elif _is_call(texts) and texts[0] not in _HANDLED_CALLS:
            name = "".join(texts[: texts.index("(")])
            raise Unsupported(f"the call of {name}() as an equation", span)


def _is_call(texts: list[str]) -> bool:
    return texts[-1] == ";" and "(" in texts and "=" not in _outermost(texts)


def _refuse_changed_packages(found: Class) -> None:
    """A modifier on one copy of a package leaks into the others."""
    for _, texts, span in found.statements():
        defines = "package" in texts[1:] or (texts[0] == "package" and "=" in texts)
        extends = found.kind == "package" and "extends" in texts
        if (defines or extends) and ("(" in texts or "redeclare" in texts):
            raise Unsupported("a modified or redeclared package", span)


def _refuse_hidden_built_in(found: Class, outline: Outline) -> None:
    """A call by the short name would go to the built-in function."""
    scope, _, name = found.name.rpartition(".")
    if found.kind != "function" or not _BUILT_IN.fullmatch(name):
        return
    in_model = found.parent is not None and found.parent.kind != "package"
    for user in outline.used:
        sees_it = in_model or user.name.startswith(scope)
        for _, texts, span in user.statements() if user is not found else ():
            is_called = any(
                b == name and a != "." for a, b in zip(["", *texts], texts, strict=False)
            )
            if (sees_it and is_called) or (texts[0] == "import" and name in texts):
                raise Unsupported(f"a function that has the built-in name {name}", span)


def _refuse_subscript_across_components(found: Class, arrays: set[str]) -> None:
    """`pipes.x[1]` would be read as `pipes[1].x`."""
    for _, texts, span in found.statements():
        for k in (k for k, text in enumerate(texts) if text in arrays):
            end = k + 1
            while texts[end : end + 1] == ["."]:
                end += 2
            if end > k + 1 and texts[end : end + 1] == ["["] and _NAME.fullmatch(texts[end - 1]):
                raise Unsupported(f"a slice of the component array {texts[k]}", span)


def outer_declarations(flat: Json, outline: Outline) -> set[str]:
    """Return the variables that only stand for an `inner` one. Nothing refers to them."""
    statements = [
        (texts, span)
        for found in outline.used
        for _, texts, span in found.statements()
        if "outer" in texts and "inner" not in texts
    ]
    return {
        name
        for name, item in flat["variables"].items()
        for texts, (start, end) in statements
        if _last(name) in texts and start <= item["source_span"]["start"] < end
    }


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
    for found in outline.used:
        # The flat model has functions as they were written.
        for section, texts, _ in found.statements() if found.kind != "function" else ():
            if section != "equation":
                any_type.update(_condition_of_component(texts))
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
