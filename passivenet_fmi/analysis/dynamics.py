"""What small steps about an operating point show of one agent."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fmu_tools.arrays import Floats

Complexes = NDArray[np.complexfloating[Any, Any]]


class OperatingPoint(NamedTuple):
    """A steady state in the network's u and y.

    `slope` is a rough, positive du/dy there. `scale` is a change of the output that matters to
    the user, such as epsilon. The test steps stay well below it where the noise allows.
    """

    input: float
    output: float
    slope: float
    scale: float


# An agent with several ports has a point for each.
Point: TypeAlias = OperatingPoint | tuple[OperatingPoint, ...]


@dataclass(frozen=True)
class Findings:
    """Data can refute passivity and never prove it. A positive shortage is a violation.

    Each test is one frequency in `band` (rad/s). A shortage is None where no finite one was
    found: no feedthrough, or no output feedback, would make the agent passive.
    """

    tests: int
    violations: int
    input_shortage: float | None
    output_shortage: float | None
    band: tuple[float, float]
    summary: str


@dataclass(frozen=True)
class LinearModel:
    """G(s) = exp(−s·delay)·(feedthrough + Σ residues / (s − poles)), with both of each pair."""

    poles: tuple[complex, ...]
    residues: tuple[complex, ...]
    feedthrough: float = 0.0
    delay: float = 0.0

    def __call__(self, s: Complexes) -> Complexes:
        terms = np.array(self.residues) / (s[..., np.newaxis] - np.array(self.poles))
        prompt = self.feedthrough + terms.sum(axis=-1)
        return np.asarray(prompt * np.exp(-s * self.delay), dtype=np.complex128)

    def poles_under(self, feedback: float | Floats) -> Complexes:
        """The poles of the loop u = v − feedback·y without its delay, in a row for each."""
        numerator, denominator = polynomials(np.array([self.poles]), np.array([self.residues]))
        gains = np.reshape(feedback, (-1, 1))
        return roots(denominator + gains / (1 + gains * self.feedthrough) * numerator)

    def decay_under(self, feedback: float | Floats) -> Floats:
        """The rate at which the slowest mode of that loop dies away; negative if it grows."""
        decay = -self.poles_under(feedback).real.max(axis=1, initial=-np.inf)
        return np.where(1 + feedback * self.feedthrough > 0, decay, -np.inf)

    @property
    def slope(self) -> float:
        """du/dy at steady state."""
        if 0 in self.poles:
            return 0.0
        gain = float(self(np.zeros(1, dtype=np.complex128))[0].real)
        return 1 / gain if gain else np.inf


@dataclass(frozen=True)
class LocalDynamics:
    """An agent's response to small signals. Without a `model`, `failure` says why.

    `error` is the typical relative error of the model, from noise and nonlinearity. `errors` bound
    it at frequencies spread evenly over the band on a logarithmic axis: the true response lies
    in a disc of that relative radius, which limits phase as well as gain. Where the record has
    motion that no model explains, `unexplained` is about its frequency. `input` and `output` are
    where the agent rested.
    """

    findings: Findings
    model: LinearModel | None = None
    failure: str | None = None
    input: float = 0.0
    output: float = 0.0
    error: float = 0.0
    unstable: bool = False
    errors: tuple[float, ...] = ()
    unexplained: float | None = None

    def error_at(self, frequency: float) -> float:
        """The bound at this frequency, or at the nearer end of the band."""
        if not self.errors:
            return self.error
        low, high = self.findings.band
        place = math.log(min(max(frequency, low), high) / low) / math.log(high / low)
        index, share = divmod(place * (len(self.errors) - 1) * (1 - 1e-12), 1)
        return (1 - share) * self.errors[int(index)] + share * self.errors[int(index) + 1]

    @classmethod
    def failed(cls, why: str) -> LocalDynamics:
        summary = f"Passivity was not tested: {why}."
        return cls(Findings(0, 0, None, None, (0.0, 0.0), summary), failure=why)

    def to_json(self) -> dict[str, Any]:
        model = self.model and [
            [[value.real, value.imag] for value in self.model.poles],
            [[value.real, value.imag] for value in self.model.residues],
            self.model.feedthrough,
            self.model.delay,
        ]
        return vars(self) | {"findings": vars(self.findings), "model": model}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> LocalDynamics:
        findings = Findings(**data["findings"] | {"band": tuple(data["findings"]["band"])})
        model = None
        if data["model"] is not None:
            poles, residues = (tuple(complex(*pair) for pair in part) for part in data["model"][:2])
            model = LinearModel(poles, residues, *data["model"][2:])
        errors = tuple(data.get("errors", ()))
        return cls(**{**data, "findings": findings, "model": model, "errors": errors})


def polynomials(poles: Complexes, residues: Complexes) -> tuple[Floats, Floats]:
    """Each row's Σ residues / (s − poles) as one fraction, highest power first."""
    count = len(poles)
    zero = np.zeros((count, 1))
    numerator: NDArray[Any] = np.zeros((count, 1), dtype=np.complex128)
    denominator: NDArray[Any] = np.ones((count, 1), dtype=np.complex128)
    for pole, residue in zip(poles.T[..., np.newaxis], residues.T[..., np.newaxis], strict=True):
        lower = residue * denominator - pole * numerator
        numerator = np.hstack([numerator, zero]) + np.hstack([zero, lower])
        denominator = np.hstack([denominator, zero]) - np.hstack([zero, pole * denominator])
    return numerator.real, denominator.real


def companions(monic: Floats) -> Floats:
    """For each row's polynomial, the state matrix whose input drives the first state."""
    order = monic.shape[1] - 1
    matrices = np.tile(np.eye(order, k=-1), (len(monic), 1, 1))
    matrices[:, :1] = -monic[:, np.newaxis, 1:]
    return matrices


def roots(monic: Floats) -> Complexes:
    return np.linalg.eigvals(companions(monic)).astype(np.complex128)


def listed(names: Sequence[str]) -> str:
    """Name a few agents for a message, and count the rest."""
    shown = ", ".join(repr(name) for name in names[:3])
    rest = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return f"agent{'s' if len(names) > 1 else ''} {shown}{rest}"
