"""Bring a model to index one, where equations tie its states together: gears, springs, sensors.

Pantelides' algorithm (1988) finds the equations to differentiate. Mattsson and Söderlind's dummy
derivatives (1993) then leave one state for each degree of freedom, so no constraint can drift. The
states are chosen once, which is only safe where the choice rests on constant coefficients.
"""

import math

import numpy as np

from fmu_tools.export.expressions import (
    Node,
    bits,
    derivative,
    mask_of,
    size_of_terms,
    substitute,
    walk,
)
from fmu_tools.export.matching import Matching
from fmu_tools.export.model import TIME, Assert, Equation, Model, Unsupported, Variable

# A switch in time is looked at from this share of its time before and after. Its two sides are
# continuous if they differ by less than the square root, which allows for any sane slope.
_BESIDE = 1e-12
_CANCELLED = 1e-12  # what rounding leaves of a coefficient, as a share of its terms


def reduce_index(model: Model) -> None:
    """Add the differentiated equations to `model`, and take the dependent states from it."""
    reduction = _Reduction(model)
    highest = reduction.differentiate_constraints()
    dummies = reduction.dummy_derivatives([e for e in highest if e in reduction.origin])
    for state, rate in list(model.derivatives.items()):
        variable = model.variables[state]
        if rate in dummies:
            del model.derivatives[state]
            model.dependent_states += [state] if state in reduction.declared_states else []
        elif variable.role == "derivative":
            raise Unsupported(f"a higher index that makes {variable.name} a state", variable.span)


class _Reduction:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._constants = mask_of(model.indices("parameter", "computed", "constant"))
        self.declared_states = set(model.derivatives)
        self.origin: dict[Equation, Equation] = {}  # of each differentiated equation

    def differentiate_constraints(self) -> list[Equation]:
        """Return the equations in the forms that determine the highest derivatives."""
        model, matching = self._model, Matching()
        self._require_regular()
        offer = self._highest()
        for equation in list(model.equations):
            while not matching.add(equation, offer):
                for index in matching.reached:
                    self._add_rate(index, equation)
                for index in matching.reached:
                    row = matching.row_of.pop(index)
                    matching.row_of[model.derivatives[index]] = row
                    matching.equations[row] = self._differentiated(matching.equations[row])
                equation, offer = self._differentiated(equation), self._highest()
        return matching.equations

    def _highest(self) -> int:
        model = self._model
        return mask_of(model.indices("unknown", "derivative")) & ~mask_of(model.derivatives)

    def _require_regular(self) -> None:
        """The algorithm ends if the equations can be matched with x and der(x) counted as one."""
        model, matching = self._model, Matching()
        offer = mask_of(model.indices("unknown"))
        state_of = {rate: model.graph.variable(x) for x, rate in model.derivatives.items()}
        for equation in model.equations:
            used = (state_of.get(k, model.graph.variable(k)) for k in bits(equation.residual.uses))
            if not matching.add(Equation(sum(used, model.graph.zero), None), offer):
                construct = "a singular system (an equation has no unknown left to determine)"
                raise Unsupported(construct, equation.span)

    def _add_rate(self, index: int, constraint: Equation) -> None:
        model, variable = self._model, self._model.variables[index]
        if variable.type != "Real":
            construct = f"a higher index that needs the derivative of the {variable.type} variable"
            raise Unsupported(f"{construct} {variable.name}", constraint.span)
        model.add_derivative(index)

    def _differentiated(self, equation: Equation) -> Equation:
        model, residual = self._model, equation.residual
        self._require_continuous(equation)
        total = derivative(residual, TIME)
        for index in bits(residual.uses & ~self._constants & ~(1 << TIME)):
            if model.variables[index].role == "input":
                name = model.variables[index].name
                construct = f"a higher index that needs the derivative of the input {name}"
                raise Unsupported(construct, equation.span)
            total += derivative(residual, index) * model.graph.variable(model.derivatives[index])
        if not total.uses & ~self._constants & ~(1 << TIME):
            raise Unsupported("a singular system (an equation's unknowns cancel)", equation.span)
        result = Equation(total, equation.span)
        self.origin[result] = equation
        model.equations.append(result)
        return result

    def _require_continuous(self, equation: Equation) -> None:
        """A jump has an impulse for its derivative, which would be lost. Ramps have no jump."""
        model, f = self._model, self._model.graph.apply
        refusal = Unsupported("a higher index that needs the derivative of a jump", equation.span)
        if equation.residual.jumps_with & ~self._constants & ~(1 << TIME):
            raise refusal
        for switch in walk([equation.residual], lambda node: node.jumps_with >> TIME & 1):
            if switch.op in ("sign", "floor", "ceil", "trunc", "==") or (
                switch.op in ("<", "<=") and derivative(_gap(switch), TIME).uses >> TIME & 1
            ):
                raise refusal
            if switch.op not in ("<", "<="):
                continue
            gap = _gap(switch)
            at = -substitute(gap, {TIME: model.graph.zero}) / derivative(gap, TIME)
            beside = f("maximum", f("fabs", at), 1) * _BESIDE
            before, after = (
                substitute(equation.residual, {TIME: time}) for time in (at - beside, at + beside)
            )
            # With the unknowns at one, so that a switched coefficient counts too.
            ones = dict.fromkeys(bits(equation.residual.uses & ~self._constants), model.graph.one)
            before, after = substitute(before, ones), substitute(after, ones)
            scale = size_of_terms(before, self._constants) + size_of_terms(after, self._constants)
            is_smooth = f("<=", f("fabs", after - before), (scale + 1) * math.sqrt(_BESIDE))
            # At the start itself, `time < at` is already over, and `time <= at` is not.
            is_over = f("==", switch, substitute(switch, {TIME: at + beside}))
            holds = f("||", is_over, is_smooth)
            if model.default(substitute(holds, {TIME: model.graph.number(model.start_time)})) == 0:
                raise refusal
            message = ("with these parameters, a signal jumps whose derivative is needed",)
            model.asserts.append(Assert(holds, message, is_error=True, initial_only=True))

    def dummy_derivatives(self, equations: list[Equation]) -> set[int]:
        model = self._model
        state_of = {rate: state for state, rate in model.derivatives.items()}
        candidates = [rate for rate in state_of if rate not in model.derivatives]
        dummies: set[int] = set()
        while equations:
            candidates.sort(key=lambda rate: self._claim_to_be_state(state_of[rate]))
            chosen = self._determined_by(equations, candidates)
            dummies.update(chosen)
            candidates = [state_of[rate] for rate in chosen if state_of[rate] in state_of]
            equations = [self.origin[e] for e in equations if self.origin[e] in self.origin]
        return dummies

    def _claim_to_be_state(self, index: int) -> tuple[float, ...]:
        variable: Variable = self._model.variables[index]
        return (
            variable.role != "derivative",
            variable.state_select,
            index in self.declared_states,
            variable.fixed,
            -variable.start_depth,
            -index,
        )

    def _determined_by(self, equations: list[Equation], candidates: list[int]) -> list[int]:
        """Return the earliest candidates that Gauss's elimination finds constant pivots for."""
        column = {index: k for k, index in enumerate(candidates)}
        matrix = np.zeros((len(equations), len(candidates)))  # NaN stands for a varying entry
        for row, equation in enumerate(equations):
            for index in bits(equation.residual.uses & mask_of(candidates)):
                slope = self._model.default(derivative(equation.residual, index))
                matrix[row, column[index]] = math.nan if slope is None else slope
        rows, chosen = list(range(len(equations))), []
        while rows:
            sizes = np.nan_to_num(np.abs(matrix[rows]))
            if not sizes.any():
                construct = "a higher index whose constraint has no constant coefficient"
                raise Unsupported(construct, equations[rows[0]].span)
            k = int(sizes.any(axis=0).argmax())
            pivot = matrix[rows.pop(int(sizes[:, k].argmax()))]
            chosen.append(candidates[k])
            for row in (row for row in rows if matrix[row, k] != 0):
                change = np.where(pivot == 0, 0, pivot * (matrix[row, k] / pivot[k]))
                matrix[row] -= change
                matrix[row, np.abs(matrix[row]) <= _CANCELLED * np.abs(change)] = 0
                matrix[row, k] = 0
        return chosen


def _gap(relation: Node) -> Node:
    return relation.args[0] - relation.args[1]
