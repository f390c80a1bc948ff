"""Read passivity findings from a frequency response, and word them."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import Complexes, Findings, LinearModel, LocalDynamics, listed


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


def passivity_findings(
    model: LinearModel, band: Floats, response: Complexes, margin: Floats, unstable: bool
) -> Findings:
    violated = response.real < -margin
    # An undamped mode is passive only with a positive residue, and nothing bounds any other.
    unbounded = unstable or any(
        pole.real == 0 and residue.real < 0.95 * abs(residue)
        for pole, residue in zip(model.poles, model.residues, strict=True)
    )
    tests, violations = len(band) + 1, int(violated.sum()) + unbounded
    span = f"from {band[0]:.3g} to {band[-1]:.3g} rad/s"
    inverse = np.asarray((1 / response).real, dtype=np.float64)
    input_shortage: float | None
    output_shortage: float | None
    if not violations:
        input_shortage = min(0.0, float(-response.real.min()))
        # 1/G is too uncertain to read where G is nearly imaginary, as it is at high frequency.
        clear = response.real > 5 * margin
        unbroken = clear[0] and not (clear[1:] & ~clear[:-1]).any()
        output_shortage = float(-inverse[clear].min()) if unbroken else 0.0
        summary = f"No violation of passivity in {tests} tests {span}."
    else:
        input_shortage = None if unbounded else float(-response.real[violated].min())
        output_shortage = _output_shortage(model, band[violated], -inverse[violated])
        summary = (
            f"Not passive: {violations} of {tests} tests {span} show a violation. "
            + ("The agent is unstable on its own. " if unstable else "")
            + f"Input shortage {_figure(input_shortage)}, "
            + f"output shortage {_figure(output_shortage)}."
        )
    limits = (float(band[0]), float(band[-1]))
    return Findings(tests, violations, input_shortage, output_shortage, limits, summary)


def _output_shortage(model: LinearModel, band: Floats, shortages: Floats) -> float | None:
    """The least output feedback that makes the model passive, or None if none does."""
    if not len(band):
        return None
    shortage = float(shortages.max())
    an_octave_up = -(1 / model(2j * band[-1:])).real[0]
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
        findings = dynamics[short[0]].findings
        remedy = (
            "the edge filter under [deployment] adds damping" if travels else "set passivate = true"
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
