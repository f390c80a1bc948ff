"""What the methods that tune the running network share. None of them proves a bound."""

import logging
from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.goal import size_of
from passivenet_fmi.synthesis.design import Design, Iteration
from passivenet_fmi.synthesis.problem import Method, Problem

log = logging.getLogger(__name__)

# Steps of a method's own choosing aim at this share of epsilon, so that they do not creep up on it.
AIM = 0.97


@dataclass(frozen=True, kw_only=True)
class TuningMethod(Method):
    initial_gain: float | None = None
    max_iterations: int = 200

    needs = "network"

    def __post_init__(self) -> None:
        self._require_number("initial_gain")
        self._require_count("max_iterations", 1)


class Tuner:
    """Runs the network for a method, and keeps its history. `gains` are the last ones tried."""

    def __init__(self, method: TuningMethod, problem: Problem) -> None:
        if problem.network is None:
            raise ValueError(f"the method {method.name!r} needs a running network")
        self.network = problem.network
        self._method = method
        self._epsilon, self._norm = problem.epsilon, problem.norm
        first = method.initial_gain or self.network.gain_scale
        self.gains = np.full(problem.wiring.edge_count, float(first))
        self._history: list[Iteration] = []
        self._settled = True

    @property
    def goes_on(self) -> bool:
        history = self._history
        return self._settled and not history[-1].met and len(history) < self._method.max_iterations

    def iterate(
        self, gains: Floats, *, gradual: bool = False, blind: bool = False
    ) -> Floats | None:
        """Settle at these gains and record that; if `blind`, only whether the goal holds."""
        errors = self.network.settle(gains, gradual=gradual)
        self.gains, self._settled = gains, errors is not None
        error = None if errors is None else size_of(errors, self._norm)
        met = error is not None and error <= self._epsilon
        self._history.append(Iteration(float(np.linalg.norm(gains)), None if blind else error, met))
        log.info(
            "Iteration %d: the goal %s at a largest gain of %.4g",
            len(self._history) - 1,
            "holds" if met else "does not hold",
            gains.max(),
        )
        return errors

    def design(self) -> Design:
        last, reason = self._history[-1], None
        if not self._settled:
            reason = (
                f"The network did not settle in iteration {len(self._history) - 1}, at a largest "
                f"gain of {self.gains.max():.4g}. Its agents may not be passive."
            )
        elif not last.met:
            left = "" if last.error is None else f", with an error of {last.error:.4g}"
            reason = (
                f"The method stopped at its limit of {len(self._history)} iterations{left}. "
                "Raise max_iterations or initial_gain."
            )
        return Design(
            method=self._method.name,
            epsilon=self._epsilon,
            gains=self.gains,
            reason=reason,
            history=tuple(self._history),
        )
