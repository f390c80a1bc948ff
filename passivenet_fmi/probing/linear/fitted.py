"""Turn the records of small steps into findings, and say how doubtful each is."""

from __future__ import annotations

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.dynamics import LocalDynamics
from passivenet_fmi.analysis.matrices import diagonals, paired_errors
from passivenet_fmi.probing.linear.assessment import assess
from passivenet_fmi.probing.linear.fitting import fit_steps, most_poles
from passivenet_fmi.probing.linear.step_data import StepData
from passivenet_fmi.probing.step_response import CLEAR

# An agent has a dead time if its response is ever under this share of what it is at twice the time.
# That lasts until it is this share of its first rise, which ends when doubling the time gives less
# than the second factor.
_SILENT, _STEEP = 1e-4, 16.0
# A model is trusted if its error is under this.
TRUSTED = 0.01
# This many agents are fitted at once, with at most this many records.
CHUNK, _MOST_RECORDS = 512, 1024


def allowing_for(bend: Floats, data: StepData, lengths: Ints) -> StepData:
    """Count the nonlinearity as error, and end each record where it takes over."""
    # For a term like y·|y| or y³, the difference is wrong by 5 to 8 times the bend.
    nonlinear = 12 * np.maximum.accumulate(np.maximum(bend - data.errors, 0.0), axis=2)
    was_linear = np.cumsum(nonlinear + data.errors < 0.05 * data.envelope, axis=2) >= 12
    over = was_linear & (nonlinear > 0.2 * data.envelope)
    # While the output has hardly moved, a bend is the error of the FMU's solver.
    over &= data.envelope > _SILENT * data.envelope[..., -1:]
    ends = np.where(over.any(axis=2), over.argmax(axis=2), len(data.grid))
    lengths = np.min([data.lengths, lengths, ends], axis=0)
    return StepData(data.grid, data.values, data.errors + nonlinear, lengths)


def dead_times(data: StepData, per_octave: int) -> tuple[Ints, Floats]:
    """The last reading within each agent's dead time, or −1; and what is silence in each entry."""
    later = np.roll(data.envelope, -per_octave, axis=2)
    clear = (later > CLEAR * data.errors) & np.roll(data.valid, -per_octave, axis=2)
    clear[..., :per_octave] = clear[..., -per_octave:] = False
    is_late = (clear & (data.envelope <= _SILENT * later + data.errors)).any(axis=2)
    risen = np.where(clear & (later > _STEEP * data.envelope), later, 0.0).max(axis=2)
    limit = _SILENT * risen + data.errors[..., 0]
    last = ((data.envelope <= limit[..., np.newaxis]) & data.valid).sum(axis=2).min(axis=1) - 1
    all_late = diagonals(data.square(np.asarray(is_late))).all(axis=1)
    return np.where(all_late, np.minimum(last, len(data.grid) - 2), -1), limit


class Fitted:
    """The findings of one attempt, how doubtful each is, and whether a larger step would help.

    A fit is `unexplained` where it leaves more than noise and nonlinearity.
    """

    def __init__(self, which: Bools, units: Floats, delays: Floats) -> None:
        self.found: dict[int, LocalDynamics] = {}
        self.doubt, self.faint = np.full(len(which), np.inf), which.copy()
        self.unexplained, self._units, self._delays = np.zeros_like(which), units, delays

    def take(self, other: Fitted, which: Bools) -> None:
        """Take the other's findings where they are no more doubtful."""
        for agent in np.flatnonzero(which & (other.doubt <= self.doubt)).tolist():
            self.found[agent], self.doubt[agent] = other.found[agent], other.doubt[agent]
            self.faint[agent], self.unexplained[agent] = (
                other.faint[agent],
                other.unexplained[agent],
            )

    def fit(self, data: StepData, which: Bools, max_order: int) -> Bools:
        """Return the agents whose fit is unfounded."""
        unfounded = np.zeros_like(which)
        usable = np.flatnonzero(which & (data.lengths >= 12).all(axis=1))
        usable = usable[(data.values[usable] * data.valid[usable]).any(axis=(1, 2))]
        size = min(CHUNK, max(_MOST_RECORDS // data.ports**2, 1))
        for start in range(0, len(usable), size):
            agents = usable[start : start + size]
            chunk = data.take(agents).trimmed()
            for fit in fit_steps(chunk, max_order):
                part, rows = chunk.take(fit.rows), agents[fit.rows]
                shares = (part.errors[..., 0] + fit.floor) / part.envelope[..., -1]
                sizes = np.abs(part.values * part.valid).max(axis=2) / part.envelope[..., -1]
                noise = paired_errors(part.square(sizes), part.square(shares)).max(axis=(1, 2))
                self.unexplained[rows] = (fit.floor > part.errors[..., 0]).any(axis=1)
                results = assess(fit, part, self._units[rows], self._delays[rows])
                for row, share, result in zip(rows.tolist(), noise, results, strict=True):
                    unfounded[row] = result is None
                    if result is not None:
                        self.found[row], self.faint[row] = result, share > 2e-3
                        self.doubt[row] = np.inf if result.failure else max(result.error, 5 * share)
        self.doubt[which & self.unexplained] += TRUSTED
        return unfounded

    def refit(self, data: StepData, which: Bools) -> None:
        """Allow as many poles as it takes, and then fewer until the record supports them."""
        for max_order in (most_poles(data.ports), *range(data.ports + 2, 0, -1)):
            which = self.fit(data, which, max_order)
