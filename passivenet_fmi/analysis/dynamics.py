"""What small steps about an operating point show of one agent."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.matrices import Complexes as Complexes
from passivenet_fmi.analysis.matrices import eigenvalues, inverses, rank
from passivenet_fmi.model.ports import Vector, packed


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
    """G(s) = exp(−s·delay)·(feedthrough + Σ residues / (s − poles)), with both of each pair.

    With several ports G is a matrix, whose entry (j, k) leads from input k to output j. The entries
    share the poles and the delay. Their residues and feedthroughs follow each other, row by row.
    """

    poles: tuple[complex, ...]
    residues: tuple[complex, ...]
    feedthrough: float | Vector = 0.0
    delay: float = 0.0

    @property
    def ports(self) -> int:
        return math.isqrt(len(self.feedthrough)) if isinstance(self.feedthrough, tuple) else 1

    @property
    def arrays(self) -> tuple[Complexes, Complexes, Floats]:
        """The poles, the residues by output, input and pole, and the feedthrough."""
        poles, ports = np.array(self.poles, dtype=np.complex128), self.ports
        residues = np.array(self.residues, dtype=np.complex128).reshape(ports, ports, len(poles))
        return poles, residues, np.array(self.feedthrough).reshape(ports, ports)

    def of(self, ports: Bools) -> LinearModel:
        """The model of these ports alone."""
        if ports.all():
            return self
        residues, feedthrough = (part[np.ix_(ports, ports)].ravel() for part in self.arrays[1:])
        return LinearModel(
            self.poles, tuple(residues.tolist()), packed(feedthrough.tolist()), self.delay
        )

    def matrices(self, s: Complexes) -> Complexes:
        """G at each s, with two more axes."""
        (poles, residues, feedthrough), s = self.arrays, s[..., np.newaxis, np.newaxis]
        prompt = feedthrough + (residues / (s[..., np.newaxis] - poles)).sum(axis=-1)
        return np.asarray(prompt * np.exp(-s * self.delay), dtype=np.complex128)

    def __call__(self, s: Complexes) -> Complexes:
        return self.matrices(s)[..., 0, 0] if self.ports == 1 else self.matrices(s)

    def poles_under(self, feedback: float | Floats) -> Complexes:
        """The poles of the loop u = v − feedback·y without its delay, in a row for each."""
        (poles, residues, feedthrough), unit = self.arrays, np.eye(self.ports)
        (numerator,), (denominator,) = polynomials(poles[np.newaxis], residues[np.newaxis])
        gains = np.reshape(feedback, (-1, 1, 1))
        fed = (gains * inverses(unit + gains * feedthrough))[:, np.newaxis]
        closed = denominator[:, None, None] * unit + fed @ np.moveaxis(numerator, -1, 0)
        modes = roots(closed)
        return modes[~is_copy(modes, spare_poles(poles, residues))].reshape(len(modes), -1)

    def decay_under(self, feedback: float | Floats) -> Floats:
        """The rate at which the slowest mode of that loop dies away; negative if it grows."""
        decay = -self.poles_under(feedback).real.max(axis=1, initial=-np.inf)
        least = eigenvalues(self.arrays[2]).real.min()
        return np.where(1 + feedback * least > 0, decay, -np.inf)

    @property
    def slope(self) -> float:
        """du/dy at steady state, for one port."""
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
    input: float | Vector = 0.0
    output: float | Vector = 0.0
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
            model = LinearModel(poles, residues, *map(_frozen, data["model"][2:]))
        fields = {name: _frozen(value) for name, value in data.items()}
        fields.update(findings=findings, model=model)
        return cls(**fields)


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def polynomials(poles: Complexes, residues: Complexes) -> tuple[Floats, Floats]:
    """Each row's Σ residues / (s − poles) as one fraction, with the highest power first.

    The residues may have further axes before their last, and the numerators then have them too.
    """
    order = poles.shape[1]
    wide = poles.reshape(len(poles), *[1] * (residues.ndim - 2), order)
    numerator = np.zeros((*residues.shape[:-1], order + 1), dtype=np.complex128)
    denominator = np.zeros((*wide.shape[:-1], order + 1), dtype=np.complex128)
    denominator[..., 0] = 1.0
    for k in range(1, order + 1):
        pole, residue = wide[..., k - 1 : k], residues[..., k - 1 : k]
        numerator[..., 1 : k + 1] += residue * denominator[..., :k] - pole * numerator[..., :k]
        denominator[..., 1 : k + 1] -= pole * denominator[..., :k]
    return numerator.real, denominator.real.reshape(len(poles), order + 1)


def companions(monic: Floats) -> Floats:
    """For each row's polynomial, the state matrix whose input drives the first states.

    Its coefficients are numbers, or square matrices.
    """
    blocks = monic if monic.ndim == 4 else monic[..., np.newaxis, np.newaxis]
    count, ports = len(blocks), blocks.shape[-1]
    size = (blocks.shape[1] - 1) * ports
    matrices = np.tile(np.eye(size, k=-ports), (count, 1, 1))
    matrices[:, :ports] = -blocks[:, 1:].swapaxes(1, 2).reshape(count, ports, size)[:, :size]
    return matrices


def roots(monic: Floats) -> Complexes:
    return np.linalg.eigvals(companions(monic)).astype(np.complex128)


def spare_poles(poles: Complexes, residues: Complexes) -> Complexes:
    """Companion matrices hold each of an agent's poles once for each port, and it may have fewer.

    No feedback moves the spare ones. These are those of them that do not decay.
    """
    if len(residues) == 1 or not (lasting := np.flatnonzero(poles.real >= 0)).size:
        return poles[:0]
    spare = [len(residues) - rank(residues[..., pole]) for pole in lasting]
    return np.repeat(poles[lasting], spare)


def is_copy(modes: Complexes, spare: Complexes) -> Bools:
    """Mark the nearest mode to each of the `spare` ones, in each row."""
    marked = np.zeros(modes.shape, dtype=bool)
    for pole in spare:
        nearest = np.where(marked, np.inf, np.abs(modes - pole)).argmin(axis=-1, keepdims=True)
        np.put_along_axis(marked, nearest, True, axis=-1)
    return marked


def listed(names: Sequence[str]) -> str:
    """Name a few agents for a message, and count the rest."""
    shown = ", ".join(repr(name) for name in names[:3])
    rest = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return f"agent{'s' if len(names) > 1 else ''} {shown}{rest}"
