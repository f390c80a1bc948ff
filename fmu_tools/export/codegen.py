"""Print a sorted model as C, for the runtime in `runtime/`.

Users' text reaches C only through `quoted`. Variables are known there by number.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import or_

from fmu_tools.export.expressions import JUMPS, Node, mask_of, size_of_terms, walk
from fmu_tools.export.horizon import horizon
from fmu_tools.export.model import TIME, Model
from fmu_tools.export.sorting import (
    Assignment,
    Block,
    Loop,
    Plan,
    dependencies,
    known_in,
    needed_for,
)
from fmu_tools.export.sources import identifier
from fmu_tools.export.tuning import retuning

_INFIX = {"+", "-", "*", "/", "<", "<=", "==", "&&", "||"}
_SWITCHING = JUMPS - {"&&", "||", "!"}
_PLAIN = frozenset(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789 _.,()[]")
_LONGEST_TEXT = 400  # characters; messages are cut at run time anyway
_LARGEST_INLINED = 60  # statements


def quoted(text: str) -> str:
    data = text[:_LONGEST_TEXT].encode(errors="replace")
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in data) + '"'


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value)) if value >= 0 else f"({float(value)!r})"
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"


def layout(model: Model) -> dict[int, int]:
    """Return each variable's place in the runtime's array, which is also its value reference."""
    states = sorted(model.derivatives)
    order = [TIME, *states, *(model.derivatives[state] for state in states)]
    placed = set(order)
    order += [index for index in model.indices("unknown", "derivative") if index not in placed]
    order += model.indices("computed") + model.indices("input", "parameter", "constant")
    order += model.indices("homotopy")  # last, since the model description leaves it out
    return {index: slot for slot, index in enumerate(order)}


class _Body:
    """The statements of one C function. Each node is computed once, on both sides of an `if`."""

    def __init__(self, slots: dict[int, int]) -> None:
        self.lines: list[str] = []
        self._slots = slots
        self._names: dict[Node, str] = {}

    def value(self, root: Node) -> str:
        for node in walk([root], lambda node: node.args and node not in self._names):
            args = [self._atom(arg) for arg in node.args]
            if node.op in _INFIX:
                text = f" {node.op} ".join(args)
            elif node.op == "if":
                text = "{} ? {} : {}".format(*args)
            else:
                text = f"{'-' if node.op == 'neg' else node.op}({', '.join(args)})"
            self._names[node] = f"t{len(self._names)}"
            self.lines.append(f"const double {self._names[node]} = {text};")
        return self._atom(root)

    def assign(self, target: str, node: Node) -> None:
        value = self.value(node)
        self.lines.append(f"{target} = {value};")

    def _atom(self, node: Node) -> str:
        if node.op == "variable":
            return f"v[{self._slots[int(node.value)]}]"
        return _number(node.value) if node.is_number else self._names[node]


def _function(signature: str, lines: Iterable[str]) -> str:
    return "\n".join([f"static {signature} {{", *(f"    {line}" for line in lines), "}\n"])


class Printer:
    def __init__(self, model: Model, plan: Plan) -> None:
        self._model = model
        self._plan = plan
        self._slots = layout(model)
        self._loops = [b for b in (*plan.initial, *plan.running) if isinstance(b, Loop)]
        self._loop_names: dict[tuple[object, ...], str] = {}
        self._definitions: list[str] = []
        self._depends = dependencies(plan.running)
        self._rate_blocks = needed_for(plan.running, mask_of(model.derivatives.values()))
        self._timed, self._untimed = self._switches()
        self._retuning = retuning(model, plan)

    def _switches(self) -> tuple[list[Node], list[Node]]:
        """Find where the derivatives may jump, and the kinks that time alone drives."""
        f, states = self._model.graph.apply, mask_of(self._model.derivatives)
        timed: list[Node] = []
        untimed: list[Node] = []
        for node in walk(node for block in self._rate_blocks for node in block.expressions):
            if node.op in _SWITCHING or node.op in ("fabs", "minimum", "maximum"):
                known = known_in(node, self._depends)
                if node.op in _SWITCHING and known & (states | 1 << TIME):
                    (timed if known >> TIME & 1 else untimed).append(node)
                elif known >> TIME & 1 and not known & states:
                    timed.append(f("<", node.args[0], 0 if node.op == "fabs" else node.args[1]))
        return timed, untimed

    def sizes(self, token: str) -> str:
        model = self._model
        uses_time = any(self._depends[rate] >> TIME & 1 for rate in model.derivatives.values())
        sizes = {
            "TOKEN": quoted(token),
            "FUNCTION_PREFIX": f"{identifier(model.name)}_",
            "VARIABLES": len(model.variables),
            "COMPUTED": len(model.indices("time", "unknown", "derivative", "computed")),
            "STATES": len(model.derivatives),
            "USES_TIME": int(uses_time),
            "SWITCHES": len(self._timed) + len(self._untimed),
            "TIMED_SWITCHES": len(self._timed),
            "ASSERTS": len(model.asserts),
            "LARGEST_LOOP": max((len(loop.unknowns) for loop in self._loops), default=0),
            "NONLINEAR_LOOPS": int(not all(loop.is_linear for loop in self._loops)),
            "HOMOTOPY": int(self._plan.has_homotopy),
        }
        lines = [f"#define {name} {value}\n" for name, value in sizes.items()]
        return "/* Generated from the Modelica source. */\n" + "".join(lines)

    def equations(self) -> str:
        functions = [
            self._solver("solve_initial", self._plan.initial, guesses=True),
            self._solver("solve_derivatives", self._rate_blocks, [*self._timed, *self._untimed]),
            self._solver("solve_all", self._plan.running),
            self._solver("solve_parameters", self._retuning.blocks),
            self._asserts(),
            self._horizon(),
        ]
        table = "".join(f"    {row},\n" for row in self._variable_rows())
        return "\n".join(
            [
                "/* Generated from the Modelica source. */\n",
                f"static const Variable variables[VARIABLES] = {{\n{table}}};\n",
                *self._definitions,
                *functions,
            ]
        )

    def _variable_rows(self) -> Iterator[str]:
        given = self._plan.given_states
        for index in self._slots:
            variable = self._model.variables[index]
            before_start = variable.role == "parameter" or index in given
            settable = "BEFORE_START" if before_start else "NEVER"
            if variable.role == "parameter" and self._retuning.variables >> index & 1:
                settable = "TUNABLE"
            fields = [
                quoted(variable.name),
                variable.type.upper(),
                "ALWAYS" if variable.role == "input" else settable,
                _number(given.get(index, variable.value)),
                _number(variable.nominal or 1.0),
            ]
            yield f"{{{', '.join(fields)}}}"

    def _solver(
        self,
        name: str,
        blocks: Sequence[Block],
        switches: Sequence[Node] = (),
        *,
        guesses: bool = False,
    ) -> str:
        body = _Body(self._slots)
        for block in blocks:
            if isinstance(block, Assignment):
                body.assign(f"v[{self._slots[block.unknown]}]", block.value)
                continue
            for unknown in block.unknowns if guesses and not block.is_linear else ():
                guess = self._plan.guesses.get(unknown, self._model.graph.zero)
                # A body of its own: the guess may read variables that are solved for later.
                scratch = _Body(self._slots)
                scratch.assign(f"m->state.guess[{self._slots[unknown]}]", guess)
                body.lines.append(f"if (!m->is_continuing) {{ {' '.join(scratch.lines)} }}")
            body.lines.append(f"if (!solve_loop(m, &{self._loop(block)})) return 0;")
        for k, node in enumerate(switches):
            body.assign(f"m->switches[{k}]", node)
        inlining = "inline" if len(body.lines) <= _LARGEST_INLINED else "OUT_OF_LINE"
        lines = ["double *v = m->state.v;", *body.lines, "return 1;"]
        return _function(f"{inlining} int {name}(Model *m)", lines)

    def _loop(self, loop: Loop) -> str:
        key = loop.unknowns, loop.expressions
        if key in self._loop_names:
            return self._loop_names[key]
        name = self._loop_names[key] = f"loop{len(self._loop_names)}"
        size, body = len(loop.unknowns), _Body(self._slots)
        for row, residual in enumerate(loop.expressions):
            body.assign(f"residual[{row}]", residual)
        body.lines.append("if (!jacobian) return;")
        for row, residual in enumerate(() if loop.is_linear else loop.expressions):
            body.assign(f"terms[{row}]", size_of_terms(residual, mask_of(loop.unknowns)))
        for (row, column), slope in loop.jacobian.items():
            body.assign(f"jacobian[{row * size + column}]", slope)
        arguments = "const double *v, double *residual, double *terms, double *jacobian"
        unknowns = ", ".join(str(self._slots[unknown]) for unknown in loop.unknowns)
        self._definitions += [
            _function(f"void {name}_evaluate({arguments})", body.lines),
            f"static const int {name}_unknowns[] = {{{unknowns}}};\n"
            f"static const Loop {name} = "
            f"{{{size}, {int(loop.is_linear)}, {name}_unknowns, {name}_evaluate}};\n",
        ]
        return name

    def _horizon(self) -> str:
        states, body = mask_of(self._model.derivatives), _Body(self._slots)
        switches = [node for node in self._timed if not known_in(node, self._depends) & states]
        blocks = needed_for(self._rate_blocks, reduce(or_, (node.uses for node in switches), 0))
        value = body.value(horizon(self._model.graph, switches, blocks))
        return _function("double horizon(const double *v)", [*body.lines, f"return {value};"])

    def _asserts(self) -> str:
        body = _Body(self._slots)
        for k, check in enumerate(self._model.asserts):
            holds = body.value(check.holds)
            parts = [
                f"    append_text(text, {quoted(part)});"
                if isinstance(part, str)
                else f"    append_number(text, {body.value(part)});"
                for part in check.message
            ]
            body.lines += [
                f"if ({'initial && ' if check.initial_only else ''}!{holds}) {{",
                '    char text[MESSAGE_SIZE] = "";',
                *parts,
                f"    if (!assert_failed(m, {k}, {int(check.is_error)}, text)) return 0;",
                "}",
            ]
        lines = ["const double *v = m->state.v;", *body.lines, "return 1;"]
        return _function("int check_asserts(Model *m, int initial)", lines)
