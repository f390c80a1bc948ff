"""The longest sample period at which the plain sampled loop is stable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import Complexes, LocalDynamics, listed, polynomials
from passivenet_fmi.analysis.sampled.bound import LoopBound, evaluate
from passivenet_fmi.analysis.sampled.loop import Edges, SampledLoop, grouped
from passivenet_fmi.model.compensation import Compensation
from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.wiring import Wiring

# Loops with more states than this get a sufficient test in place of their eigenvalues.
MOST_DENSE_STATES = 200
# The share of the models' limit that is reported, since the models are measured.
SAFETY = 0.96
# A loop gain above this at the top of the tested band rests on dynamics that nobody saw.
MOST_UNSEEN_GAIN = 8.0


@dataclass(frozen=True)
class SamplePeriod:
    """Whether a sampled controller keeps the steady state stable against small disturbances.

    It does at every period up to `seconds` ("limited"), at every period at all ("unlimited"), or
    not even at very short ones ("none"). "none" and "unknown" come with a `warning`.
    """

    kind: Literal["limited", "unlimited", "none", "unknown"]
    seconds: float | None = None
    warning: str | None = None


def longest_period(
    dynamics: Mapping[int, LocalDynamics],
    wiring: Wiring,
    gains: Floats,
    controller: Controller,
    compensation: Compensation,
    *,
    edge_errors: Floats,
    delay: bool = False,
) -> SamplePeriod:
    """Find the period from each agent's `dynamics` at the steady state with these `edge_errors`.

    With `delay`, each input is applied one period after its sample.
    """
    count = wiring.agent_count
    measured = {agent: found for agent, found in dynamics.items() if found.error < 0.25}
    models = [measured[agent].model if agent in measured else None for agent in range(count)]
    missing = [name for name, model in zip(wiring.names, models, strict=True) if model is None]
    if missing:
        return _unknown(f"there are no measured dynamics for {listed(missing)}")
    # An agent may answer more strongly than its model by about the model's error.
    factors = 1 + 2 * np.array([dynamics[agent].error for agent in range(count)])
    loop = SampledLoop(
        wiring,
        grouped([model for model in models if model], factors),
        Edges.linearised(controller, gains, edge_errors, compensation.washout),
        np.zeros(count) if compensation.feedback is None else compensation.feedback.gains,
        delay,
    )
    exact = loop.state_count <= MOST_DENSE_STATES
    rate = _fastest_rate(loop)
    limit = _first_limit(loop.is_stable, loop, rate) if exact else _bounded_limit(loop, rate)
    tops = np.array([dynamics[agent].findings.band[1] for agent in range(count)])
    if limit == 0:
        return _never_stable(loop, tops, exact)
    if limit == np.inf:
        return SamplePeriod("unlimited")
    unseen = _still_strong(loop, tops, MOST_UNSEEN_GAIN)
    if unseen:
        return _unknown(
            f"at these gains the loop is faster than {listed(unseen)} could be measured, "
            f"for noise or step size. If nothing faster hides there, it is {SAFETY * limit:.2g} s"
        )
    return SamplePeriod("limited", SAFETY * limit)


def _unknown(why: str) -> SamplePeriod:
    return SamplePeriod("unknown", warning=f"The longest stable sample period is not known: {why}.")


def _never_stable(loop: SampledLoop, tops: Floats, exact: bool) -> SamplePeriod:
    direct = loop.wiring.weighted_degrees(loop.edges.d) + loop.feedback
    through = np.zeros(len(direct))
    for group in loop.groups:
        through[group.agents] = np.abs(group.feedthrough) * direct[group.agents]
    # A Laplacian's largest eigenvalue lies between the largest degree and twice that.
    culprits = [loop.wiring.names[a] for a in np.flatnonzero(through >= (0.5 if exact else 1.0))]
    if culprits:
        return SamplePeriod(
            "none",
            warning=f"No sample period is stable: the input of {listed(culprits)} reaches the "
            "output at once, and at these gains each sample overcorrects the last. Use the lag "
            'controller: [controller] kind = "lag", with a time_constant well above the period.',
        )
    # Near the top of its band, the lag of an FMU's own steps can upset a barely damped loop.
    if coarse := _still_strong(loop, tops / 50, 1.0):
        return _unknown(
            f"the loop seems unstable at every period, but {listed(coarse)} could not be measured "
            "finely enough to be sure, for noise or step size"
        )
    if exact:
        return SamplePeriod(
            "none",
            warning="No sample period is stable: by the measured dynamics, the loop does not "
            "settle even when it is sampled very fast. Lower the gain, or set passivate = true.",
        )
    return _unknown("the test for large networks could not prove the loop stable at any period")


def _bounded_limit(loop: SampledLoop, rate: float) -> float:
    """Load the agents by their degrees; then go on with loads that suit what each can bear."""
    bound = LoopBound(loop, rate)
    loads = bound.loads(loop.wiring.weighted_degrees(bound.weights))
    limit = _first_limit(partial(bound.is_stable, loads=loads), loop, rate)
    shape = bound.tolerances(limit) if 0 < limit < np.inf else None
    if shape is None:
        return limit
    stable = partial(bound.is_stable, loads=bound.loads(shape))
    return _scan(stable, loop, rate, limit) if stable(1.02 * limit) else limit


def _first_limit(stable: Callable[[float], bool], loop: SampledLoop, rate: float) -> float:
    """The limit, or zero if a period far below every time scale is unstable too."""
    if stable(1e-3 / rate):
        return _scan(stable, loop, rate, 1e-3 / rate)
    # Only a barely damped loop needs so short a period.
    return _scan(stable, loop, rate, 1e-5 / rate) if stable(1e-5 / rate) else 0.0


def _scan(stable: Callable[[float], bool], loop: SampledLoop, rate: float, period: float) -> float:
    """Lengthen a stable period until it first fails, and narrow that down."""
    decay = -loop.poles.real.max(initial=-rate)
    # Far beyond the slowest time constant, each period sees the same static network.
    end = 1e3 / decay if decay > 0 else 1e15 / rate
    ringing = loop.poles[loop.poles.imag > 0.5 * np.abs(loop.poles.real)]
    ringing = np.unique(ringing.astype(np.complex64))
    while period < end:
        longer = min(period * (3.0 if period * rate < 0.05 else 1.4), _next_near(ringing, period))
        if not stable(longer):
            while longer > 1.01 * period:
                middle = float(np.sqrt(period * longer))
                period, longer = (middle, longer) if stable(middle) else (period, middle)
            return period
        period = longer
    return np.inf


def _next_near(ringing: Complexes, period: float) -> float:
    """The next period to try, so as not to step over one that a resonance upsets.

    Such ranges are about as narrow as the damping ratio, and worst at whole half cycles.
    """
    ringing = ringing[(-ringing.real * period < 4) & (ringing.imag * period < 16 * np.pi)]
    turn = ringing.imag.astype(np.float64) * period
    damping = np.abs(ringing.real / ringing.imag)
    ratio = np.where(turn < 1.5, np.maximum(1.1, 0.2 / turn), 1 + np.clip(damping / 2, 0.01, 0.1))
    if len(ringing) <= 100:
        ratio = np.minimum(ratio, np.pi * np.floor(turn / np.pi + 1.001) / turn)
    return period * float(ratio.min(initial=np.inf))


def _fastest_rate(loop: SampledLoop) -> float:
    """A frequency above which nothing happens in the closed loop, from its coefficients."""
    wiring, edges = loop.wiring, loop.edges
    direct = 2 * wiring.weighted_degrees(np.abs(edges.d)) + loop.feedback
    lagged = 2 * wiring.weighted_degrees(np.abs((edges.c * edges.b).sum(axis=1)))
    rates = [np.abs(loop.poles)]
    for agents, poles, residues, feedthrough in loop.groups:
        coefficients = np.abs(polynomials(poles, residues)[0][:, 1:])
        powers = np.arange(1, poles.shape[1] + 1)
        rates.append((direct[agents, np.newaxis] * coefficients) ** (1 / powers))
        rates.append((lagged[agents, np.newaxis] * coefficients) ** (1 / (powers + 1)))
        rates.append(lagged[agents] * np.abs(feedthrough))
    return max(float(part.max(initial=0.0)) for part in rates) or 1.0


def _still_strong(loop: SampledLoop, frequencies: Floats, gain: float) -> list[str]:
    """The agents whose loop gain, at their own one of the `frequencies`, exceeds `gain`."""
    wiring, s = loop.wiring, 1j * frequencies[:, np.newaxis]
    load = loop.feedback.copy()
    for ends in (wiring.tails, wiring.heads):
        np.add.at(load, ends, 2 * np.abs(evaluate(*loop.edges.fractions, s[ends])[:, 0]))
    for agents, poles, residues, _ in loop.groups:
        load[agents] *= np.abs((residues / (s[agents] - poles)).sum(axis=1))
    return [wiring.names[agent] for agent in np.flatnonzero(load > gain)]
