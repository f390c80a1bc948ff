"""Size the output feedback and the washout from measured dynamics."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import Complexes, LocalDynamics
from passivenet_fmi.analysis.passivity.findings import with_resonances
from passivenet_fmi.model.compensation import Washout
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.model.wiring import Wiring

FEEDBACK_MARGIN = 2.0
WASHOUT_MARGIN = 1.25


def needs_feedback(dynamics: LocalDynamics) -> bool:
    """The washout vanishes at steady state and is bounded, so it mends only damped agents."""
    undamped = dynamics.model is not None and any(p.real >= 0 for p in dynamics.model.poles)
    return undamped and dynamics.findings.violations > 0


def feedback_for(dynamics: LocalDynamics) -> float | None:
    """The output feedback ν that the agent needs, or None if none makes it stable."""
    model = dynamics.model
    if model is None or not needs_feedback(dynamics):
        return 0.0
    sizes = 1 / np.abs(model(1j * np.geomspace(*dynamics.findings.band, 32)))
    least = max(sizes.min() / 30, 1e-9 * sizes.max())
    candidates = np.geomspace(least, min(30 * sizes.max(), 1e6 * least), 120)
    decays = model.decay_under(candidates)
    # Damping that is within the model's error may not be there at all.
    poles = model.poles_under(candidates)
    decays[(poles.real > -3 * dynamics.error * np.abs(poles)).any(axis=1)] = -np.inf
    if decays.max() <= 0:
        return None
    growth = max(pole.real for pole in model.poles)
    # Mirror the instability where that can be done; else go half way to the best damping.
    wanted = min(decays.max() / 2, growth if dynamics.unstable else np.inf)
    stabilising = float(candidates[np.argmax(decays >= wanted)])
    shortage = dynamics.findings.output_shortage
    # Feedback that makes the agent passive by itself is worth a higher gain, up to a point.
    if shortage is not None and stabilising / 2 < FEEDBACK_MARGIN * shortage < 4 * stabilising:
        return FEEDBACK_MARGIN * shortage
    return stabilising


def steepest_fall(samples: Sequence[Sample]) -> tuple[float, float, float]:
    """The largest −Δu/Δy that is certain between two samples, and the (u, y) half way there."""
    if not samples:
        return 0.0, 0.0, 0.0
    u, y, du, dy = np.array(samples).T[:, :, np.newaxis]
    falls, rises = u.T - u - (du + du.T), y - y.T + (dy + dy.T)
    slopes = np.divide(falls, rises, out=np.zeros_like(falls), where=y - y.T > dy + dy.T)
    pair = list(np.unravel_index(slopes.argmax(), slopes.shape))
    return float(slopes.max()), float(u[pair].mean()), float(y[pair].mean())


def washout_for(
    dynamics: Mapping[int, LocalDynamics], feedback: Floats, wiring: Wiring
) -> Washout | None:
    """One washout for all edges that makes up for what these agents lack under their feedback.

    Agent i needs Re G + σ_i·ω²/(ω² + p²) ≥ 0, and an edge must carry σ_i·d_i for both its ends.
    """
    lagging = {a: _lagging(found, float(feedback[a])) for a, found in dynamics.items()}
    lagging = {agent: part for agent, part in lagging.items() if len(part[0])}
    if not lagging:
        return None
    # A lower pole would need barely less σ, and would slow the last approach to rest.
    pole = min(float(frequencies[0]) for frequencies, _ in lagging.values()) / 2
    loads = np.zeros(wiring.agent_count)
    for agent, (frequencies, response) in lagging.items():
        loads[agent] = WASHOUT_MARGIN * np.max(-response.real * (1 + (pole / frequencies) ** 2))
    loads *= wiring.degrees
    return Washout(float((loads[wiring.tails] + loads[wiring.heads]).max()), pole)


def _lagging(dynamics: LocalDynamics, feedback: float) -> tuple[Floats, Complexes]:
    """The frequencies at which the agent under feedback violates passivity, and its response."""
    model, findings = dynamics.model, dynamics.findings
    shortage = findings.output_shortage
    mended = shortage is not None and feedback > shortage
    if model is None or mended or not findings.violations or not can_be_mended(dynamics, feedback):
        return np.zeros(0), np.zeros(0, dtype=np.complex128)
    poles = model.poles_under(feedback)[0]
    lowest = min(findings.band[0], 0.1 * np.abs(poles).min(initial=np.inf))
    frequencies = with_resonances(np.geomspace(lowest, findings.band[1], 400), poles)
    plain = model(1j * frequencies)
    response = plain / (1 + feedback * plain)
    short = response.real < -1e-3 * np.abs(response)
    return frequencies[short], response[short]


def can_be_mended(dynamics: LocalDynamics, feedback: float) -> bool:
    """Whether, under this feedback, the agent is stable and its output does not fall at rest."""
    model = dynamics.model
    if model is None:
        return False
    if not dynamics.findings.violations:
        return True
    largest = np.abs(model(1j * np.geomspace(*dynamics.findings.band, 32))).max()
    slope = model.slope + feedback
    # A curve that is vertical within the model's error may seem to lean either way.
    rising = slope > 0 or abs(slope) * largest * dynamics.error > 0.3
    return bool(model.decay_under(feedback)[0] > 0 and rising)
