"""The loop as identified: its models, their errors, and the gain round each agent."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import (
    Complexes,
    LinearModel,
    LocalDynamics,
    listed,
    polynomials,
)
from passivenet_fmi.analysis.matrices import eigenvalues, has_positive_real_part, magnitudes
from passivenet_fmi.analysis.passivity.findings import with_resonances
from passivenet_fmi.analysis.sampled.bound import evaluate
from passivenet_fmi.analysis.sampled.loop import Group, SampledLoop, rise
from passivenet_fmi.model.compensation import EdgeFilter
from passivenet_fmi.model.interconnection import Interconnection

# A model with a larger typical error than this says nothing.
_USELESS = 0.25
_MISSING = LocalDynamics.failed("")
# A resonance has a damping ratio under this.
_LIGHT = 0.05
# The loop gains are read over nine decades below the loop's fastest rate.
_FREQUENCIES = np.geomspace(3e-9, 3.0, 72)


class IdentifiedLoop:
    """Frequencies are in rad/s. An agent with no model counts as still, and `gap` names it.

    An agent's *loop gain* is its response times the most that its edges can load it with. Its
    `crossovers` entry is the highest frequency at which that falls to one, or zero.
    `suspect_frequency` is the highest at which any loop gain lies left of −1, or zero: only there
    can a mode of the continuous loop cross over into growth. With several ports, a loop gain is a
    matrix. Its size is its norm, and it lies wherever its numerical range does.
    """

    def __init__(
        self,
        dynamics: Mapping[int, LocalDynamics],
        interconnection: Interconnection,
        gains: Floats,
        edge_errors: Floats,
    ) -> None:
        names = interconnection.wiring.names
        usable = {
            a: found for a, found in dynamics.items() if found.model and found.error < _USELESS
        }
        missing = [name for agent, name in enumerate(names) if agent not in usable]
        self.gap = f"there are no measured dynamics for {listed(missing)}" if missing else None
        self._dynamics = [usable.get(agent, _MISSING) for agent in range(len(names))]
        # The controllers that serve several ports are linear, so any port's error will do.
        self._about = interconnection, gains, edge_errors.reshape(len(gains), -1)[:, 0]
        self._filtered: dict[EdgeFilter | None, IdentifiedLoop] = {}
        models = [found.model or LinearModel((), ()) for found in self._dynamics]
        self.loop = SampledLoop.linearised(models, *self._about)
        self.tops = np.array([found.findings.band[1] or np.inf for found in self._dynamics])
        self.unexplained = max(found.unexplained or 0.0 for found in self._dynamics)
        self.rate = _fastest_rate(self.loop)
        self.crossovers, self._phase_margins = np.zeros((2, len(models)))
        self.suspect_frequency = max(self._read_loop_gains(group) for group in self.loop.groups)
        self.fastest_crossover = float(self.crossovers.max())
        pairs = zip(self._dynamics, self.crossovers.tolist(), strict=True)
        self._errors = np.array([found.error_at(at) for found, at in pairs])

    @cached_property
    def cautious(self) -> SampledLoop:
        """The loop with each agent as much stronger as its model's error allows."""
        typical = np.array([found.error for found in self._dynamics])
        return self.loop.scaled(1 + np.maximum(self._errors, 2 * typical))

    @cached_property
    def swings(self) -> Complexes:
        """The poles at which an agent rings on its own."""
        poles = self.loop.poles
        return poles[poles.imag > np.abs(poles.real)]

    @property
    def fastest_swing(self) -> float:
        return float(self.swings.imag.max(initial=0.0))

    def with_filter(self, chosen: EdgeFilter | None) -> "IdentifiedLoop":
        if chosen not in self._filtered:
            parts, gains, errors = self._about
            dynamics = dict(enumerate(self._dynamics))
            self._filtered[chosen] = IdentifiedLoop(dynamics, parts.filtered(chosen), gains, errors)
        return self._filtered[chosen]

    def timing_error(self, delay: float) -> float:
        """The errors in phase as a time, for the agents whose margin this `delay` uses up."""
        critical = self._phase_margins < 1.5 * delay * self.crossovers + self._errors
        critical &= (self.crossovers > 0) & (self._phase_margins > 0)
        return float((self._errors[critical] / self.crossovers[critical]).max(initial=0.0))

    def resonance_near(self, frequency: float) -> str | None:
        """Name a lightly damped mode within a quarter of this frequency, if there is one."""
        for group in self.loop.groups:
            near = np.abs(group.poles.imag - frequency) < frequency / 4
            for row, column in np.argwhere(near & (-group.poles.real < _LIGHT * frequency))[:1]:
                pole, name = group.poles[row, column], self.loop.wiring.names[group.agents[row]]
                return (
                    f"Agent {name!r} has a resonance at {pole.imag:.3g} rad/s "
                    f"({pole.imag / 2 / np.pi:.3g} Hz)"
                )
        return None

    def step_responses(self, times: Floats) -> Floats:
        """How far a unit step has moved each port's output at its own time.

        That is infinite with no model.
        """
        wiring = self.loop.wiring
        times = times.reshape(wiring.agent_count, wiring.ports)
        sizes = np.zeros(times.shape)
        for group in self.loop.groups:
            rises = rise(group.poles[:, np.newaxis], times[group.agents, :, np.newaxis])
            sizes[group.agents] = np.abs(np.einsum("njjj->nj", group.combined(rises)))
        sizes[[found.model is None for found in self._dynamics]] = np.inf
        return np.ravel(sizes / wiring.port_weights)

    def strong_at(self, frequencies: Floats, gain: float) -> list[str]:
        """The agents whose loop gain, at their own one of the `frequencies`, exceeds `gain`."""
        strong = np.flatnonzero(self.loop_gains_at(frequencies, feedthrough=False) > gain)
        return [self.loop.wiring.names[agent] for agent in strong]

    def loop_gains_at(self, frequencies: Floats, *, feedthrough: bool = True) -> Floats:
        sizes = np.zeros(len(frequencies))
        for group in self.loop.groups:
            at = np.minimum(frequencies[group.agents, np.newaxis], 1e9 * self.rate)
            dynamic = group._replace(feedthrough=feedthrough * group.feedthrough)
            sizes[group.agents] = magnitudes(self._loop_gains(dynamic, at))[:, 0]
        return sizes

    @cached_property
    def edge_weights(self) -> tuple[Floats, Floats, Floats]:
        """Each edge's strength beside the strongest's, and the transfer function of that one."""
        numerators, denominators = self.loop.edges.fractions
        sizes = np.abs(evaluate(numerators, denominators, np.array([1j * self.rate]))[:, 0])
        strongest = sizes.argmax()
        return sizes / (sizes[strongest] or 1.0), numerators[strongest], denominators[strongest]

    def _loop_gains(self, group: Group, frequencies: Floats) -> Complexes:
        weights, numerator, denominator = self.edge_weights
        s, agents = 1j * frequencies, group.agents[:, np.newaxis]
        edge = np.polyval(numerator, s) / np.polyval(denominator, s)
        load = 2 * self.loop.wiring.weighted_degrees(weights)[agents] * edge
        gaps = s[..., np.newaxis] * (1 - 1e-9j) - group.poles[:, np.newaxis]
        around = (load + self.loop.feedback[agents]) * np.exp(-s * group.delays[:, np.newaxis])
        return np.asarray(around[..., np.newaxis, np.newaxis] * group.combined(1 / gaps))

    def _read_loop_gains(self, group: Group) -> float:
        """Fill in the group's crossovers, and return its suspect frequency."""
        frequencies = np.tile(self.rate * _FREQUENCIES, (len(group.agents), 1))
        if group.poles.imag.any():
            frequencies = with_resonances(frequencies, group.poles)
        gains = self._loop_gains(group, frequencies)
        logs = np.log(magnitudes(gains) + 1e-300)
        falls = (logs[:, :-1] >= 0) & (logs[:, 1:] < 0)
        rows = np.flatnonzero(falls.any(axis=1))
        last = falls.shape[1] - 1 - falls[rows, ::-1].argmax(axis=1)
        share = logs[rows, last] / (logs[rows, last] - logs[rows, last + 1])
        at = frequencies[rows, last] ** (1 - share) * frequencies[rows, last + 1] ** share
        self.crossovers[group.agents[rows]] = at
        if len(rows):
            there = eigenvalues(self._loop_gains(group.take(rows), at[:, np.newaxis])[:, 0])
            largest = there[np.arange(len(rows)), np.abs(there).argmax(axis=1)]
            self._phase_margins[group.agents[rows]] = np.angle(-largest)
        suspect = ~has_positive_real_part(gains + np.eye(group.ports))
        return float(frequencies[suspect].max(initial=0.0))


def _fastest_rate(loop: SampledLoop) -> float:
    """A frequency above which nothing happens in the closed loop, from its coefficients."""
    wiring, edges = loop.wiring, loop.edges
    direct = 2 * wiring.weighted_degrees(np.abs(edges.d)) + loop.feedback
    lagged = 2 * wiring.weighted_degrees(np.abs((edges.c * edges.b).sum(axis=1)))
    rates = [np.abs(loop.poles)]
    for agents, poles, residues, feedthrough, delays in loop.groups:
        coefficients = magnitudes(np.moveaxis(polynomials(poles, residues)[0], 3, 1))[:, 1:]
        powers = np.arange(1, poles.shape[1] + 1)
        rates.append((direct[agents, np.newaxis] * coefficients) ** (1 / powers))
        rates.append((lagged[agents, np.newaxis] * coefficients) ** (1 / (powers + 1)))
        rates.append(lagged[agents] * magnitudes(feedthrough))
        rates.append(np.pi / delays[delays > 0])
    return max(float(part.max(initial=0.0)) for part in rates) or 1.0
