"""Read passivity findings from a frequency response, and word them."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import Complexes, Findings, LinearModel, LocalDynamics, listed
from passivenet_fmi.analysis.matrices import (
    diagonals,
    has_positive_real_part,
    hermitian_part,
    inverses,
    least_real_part,
    magnitudes,
    outer,
)

# The residue of an undamped mode may be turned by an angle with this sine, about 18 degrees.
_TWIST = (1 - 0.95**2) ** 0.5


def with_resonances(frequencies: Floats, poles: Complexes) -> Floats:
    """Add frequencies about each resonance, which an even grid would step over."""
    offsets = np.array([0.15, 0.35, 0.6, 0.8, 1.0, 1.3, 2.0, 4.0])
    widths = np.maximum(np.abs(poles.real), 1e-6 * np.abs(poles))
    # Of a conjugate pair, one covers the side above the resonance and one the side below.
    near = np.abs(poles.imag[..., np.newaxis] + widths[..., np.newaxis] * offsets)
    near = near.reshape(*frequencies.shape[:-1], -1).clip(
        frequencies[..., :1], frequencies[..., -1:]
    )
    return np.sort(np.concatenate([frequencies, near], axis=-1), axis=-1)


def port_margins(margins: Floats) -> Floats:
    """A diagonal matrix that outweighs the Hermitian part of any error within these `margins`."""
    if margins.shape[-1] == 1:
        return margins
    sizes = np.sqrt(diagonals(margins)) + 1e-150
    sums = (hermitian_part(margins) / outer(sizes)).sum(axis=-1) * sizes**2
    return np.asarray(sums[..., np.newaxis] * np.eye(margins.shape[-1]))


def violates(response: Complexes, margins: Floats) -> Bools:
    """Whether every matrix within the `margins` of each entry gives out power in some direction."""
    # One port alone may show it, where the doubt about another hides it in the whole matrix.
    alone = (diagonals(response).real < -diagonals(margins)).any(axis=-1)
    if response.shape[-1] == 1:
        return np.asarray(alone)
    return np.asarray(alone | ~has_positive_real_part(response + port_margins(margins)))


def passivity_findings(
    model: LinearModel, band: Floats, response: Complexes, margins: Floats, unstable: bool
) -> Findings:
    """`response` has a matrix for each frequency in `band`, and `margins` bound its entries."""
    violated, real = violates(response, margins), least_real_part(response)
    unbounded = unstable or _has_active_undamped_mode(model, response)
    tests, violations = len(band) + 1, int(violated.sum()) + unbounded
    span = f"from {band[0]:.3g} to {band[-1]:.3g} rad/s"
    input_shortage: float | None
    output_shortage: float | None
    if not violations:
        input_shortage = min(0.0, float(-real.min()))
        # 1/G is too uncertain to read where G is nearly imaginary, as it is at high frequency.
        clear = has_positive_real_part(response - 5 * port_margins(margins))
        unbroken = clear[0] and not (clear[1:] & ~clear[:-1]).any()
        output_shortage = float(_feedback_needed(response[clear]).max()) if unbroken else 0.0
        summary = f"No violation of passivity in {tests} tests {span}."
    else:
        input_shortage = None if unbounded else float(-real[violated].min())
        output_shortage = _output_shortage(model, band[violated], response[violated])
        summary = (
            f"Not passive: {violations} of {tests} tests {span} show a violation. "
            + ("The agent is unstable on its own. " if unstable else "")
            + f"Input shortage {_figure(input_shortage)}, "
            + f"output shortage {_figure(output_shortage)}."
        )
        if model.ports > 1 and not unbounded:
            alone = (diagonals(response).real < -diagonals(margins)).any()
            summary += "" if alone else " No port shows it alone: it comes from their coupling."
    limits = (float(band[0]), float(band[-1]))
    return Findings(tests, violations, input_shortage, output_shortage, limits, summary)


def _has_active_undamped_mode(model: LinearModel, response: Complexes) -> bool:
    """Such a mode is passive only with a positive residue, and nothing bounds any other.

    With several ports, that is a Hermitian matrix with no negative eigenvalue.
    """
    if all(pole.real for pole in model.poles):
        return False
    poles, residues, _ = model.arrays
    units = outer(np.sqrt(np.median(np.abs(diagonals(response)), axis=0)))
    undamped = np.moveaxis(residues[..., poles.real == 0], -1, 0) / units
    sizes, twists = magnitudes(undamped), magnitudes(undamped - hermitian_part(undamped))
    return bool(((least_real_part(undamped) < -0.05 * sizes) | (twists > _TWIST * sizes)).any())


def _feedback_needed(response: Complexes) -> Floats:
    return -least_real_part(inverses(response))


def _output_shortage(model: LinearModel, band: Floats, response: Complexes) -> float | None:
    """The least output feedback that makes the model passive, or None if none does."""
    if not len(band):
        return None
    shortage = float(_feedback_needed(response).max())
    an_octave_up = _feedback_needed(model.matrices(2j * band[-1:]))[0]
    if an_octave_up > 2 * shortage or model.decay_under(1.5 * shortage)[0] <= 0:
        return None
    return shortage


def _figure(shortage: float | None) -> str:
    return "unbounded" if shortage is None else f"{shortage:.3g}"


def shortage_warnings(
    names: Sequence[str],
    dynamics: Mapping[int, LocalDynamics],
    passivate: Bools,
    *,
    travels: bool = False,
) -> list[str]:
    """Warn of agents that are short of passivity with no compensator, and of untested ones."""
    short = [a for a in sorted(dynamics) if dynamics[a].findings.violations and not passivate[a]]
    untested = [a for a in sorted(dynamics) if dynamics[a].failure]
    warnings = []
    if short:
        findings, model = dynamics[short[0]].findings, dynamics[short[0]].model
        remedy = "set passivate = true"
        if travels or (model and model.ports > 1):
            remedy = (
                "it needs more damping: from the edge filter under [deployment] where the edges "
                "are controllers, or in the agents themselves where the edges are physical links"
            )
        warnings.append(
            f"Passivity is violated by {listed([names[a] for a in short])}, so theory does not "
            f"promise that the loop settles ({names[short[0]]!r} has input shortage "
            f"{_figure(findings.input_shortage)} and output shortage "
            f"{_figure(findings.output_shortage)}). If it does not, {remedy}."
        )
    if untested:
        warnings.append(
            f"Passivity was not tested for {listed([names[a] for a in untested])}. "
            f"For {names[untested[0]]!r}, {dynamics[untested[0]].failure}."
        )
    return warnings
