"""Say where a fitted model can be trusted, and what it shows there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import Findings, LinearModel, LocalDynamics
from passivenet_fmi.analysis.matrices import diagonals, magnitudes, outer, paired, paired_errors
from passivenet_fmi.analysis.passivity.findings import passivity_findings, violates, with_resonances
from passivenet_fmi.model.ports import packed
from passivenet_fmi.probing.linear.fitting import Fit
from passivenet_fmi.probing.linear.step_data import STILL, StepData

FREQUENCY_COUNT = 96
# A frequency counts as tested where the response of each port is known to within this share.
COARSEST = 0.3
_ERROR_POINTS = 12


def assess(
    fit: Fit, data: StepData, time_units: Floats, delays: Floats
) -> Iterator[LocalDynamics | None]:
    """The findings for each row of a fit to `data`, whose times count `time_units` seconds.

    The record begins `delays` seconds after the step.

    None stands for a model of several poles that claims more than the record shows.
    """
    frequencies = np.geomspace(0.5 / data.horizon[:, 0], 0.25, FREQUENCY_COUNT, axis=1)
    if fit.poles.imag.any():
        frequencies = with_resonances(frequencies, fit.poles)
    response = fit.response(frequencies)
    response *= np.exp(-1j * frequencies * (delays / time_units)[:, np.newaxis])[:, np.newaxis]
    # What was too small to be heard in the dead time comes back as a feedthrough.
    unheard = (delays > 0)[:, np.newaxis] & (np.abs(fit.feedthrough) < 3 * data.errors[..., 0])
    spread = 3 * fit.uncertainty(data, frequencies) + 2 * abs(unheard * fit.feedthrough)[..., None]
    response, spread = data.square(response), data.square(spread)
    sizes = np.abs(response)
    # An FMU's own stepping may delay by part of a step, which is no fault of what it models.
    margins = spread + frequencies[..., np.newaxis, np.newaxis] * sizes
    known = diagonals(margins) < COARSEST * diagonals(sizes)
    known[:, 1:] &= (frequencies[:, 1:] > frequencies[:, :-1])[..., np.newaxis]
    errors = _typical_errors(fit, data)
    heard = (known.sum(axis=1) >= 4) & ~np.isnan(diagonals(errors))
    tested = (known | ~heard[:, np.newaxis]).all(axis=2) & heard.any(axis=1, keepdims=True)
    growing = fit.poles.real > np.abs(fit.poles.imag) ** 2
    unfounded = _mimics_nonlinearity(fit, data, growing)
    doubted = np.flatnonzero(unfounded)
    unfounded[doubted] = ~(tested[doubted] & violates(response[doubted], margins[doubted])).any(1)
    unexplained = _unexplained(fit, data) / time_units
    for row, unit in enumerate(time_units):
        kept, poles, ports = tested[row], fit.poles[row] / unit, heard[row]
        if kept.sum() < 4:
            yield LocalDynamics.failed(
                "its response to small steps is lost in noise, or is far from linear"
            )
        elif unfounded[row] and len(poles) > 1:
            yield None
        else:
            band = frequencies[row, kept] / unit
            # The band says nothing of the side on which a slower pole lies. Such poles are moved
            # together, since a double integrator is fitted as two of them and their distance.
            slower = np.abs(poles) < band[0]
            unseen = slower & (poles.real > 0)
            poles = poles - 2 * slower * poles.real[unseen].max(initial=0.0)
            model = LinearModel(
                (0j,) if unfounded[row] else tuple(poles.tolist()),
                tuple((fit.residues[row] / unit).ravel().tolist()),
                packed(fit.feedthrough[row].tolist()),
                float(delays[row]),
            )
            grows = bool((growing[row] & ~unseen).any() and not unfounded[row])
            there, within, around = (
                values[row, kept] if ports.all() else values[row][np.ix_(kept, ports, ports)]
                for values in (response, margins, spread)
            )
            findings = passivity_findings(model.of(ports), band, there, within, grows)
            yield LocalDynamics(
                _without(findings, ~ports),
                model,
                error=float(np.fmax.reduce(paired(errors[row]), axis=None)) if ports.all() else 1.0,
                unstable=grows,
                errors=_thinned(band, _relative(around, np.abs(there))),
                unexplained=float(unexplained[row]) or None,
            )


def _without(findings: Findings, lost: Bools) -> Findings:
    if not lost.any():
        return findings
    numbers = ", ".join(str(port + 1) for port in np.flatnonzero(lost))
    which = f"port{'s' if lost.sum() > 1 else ''} {numbers}"
    remark = f"The tests leave out {which}, whose response is lost in noise or far from linear."
    return replace(findings, summary=f"{findings.summary} {remark}")


def _relative(spread: Floats, sizes: Floats) -> Floats:
    """The error of each matrix as a share of its size, whatever the units of its ports."""
    own = np.maximum(paired(sizes), np.sqrt(outer(diagonals(sizes))))
    return magnitudes(paired_errors(sizes, spread) / own)


def _thinned(band: Floats, errors: Floats) -> tuple[float, ...]:
    logs = np.log(band)
    found = np.interp(np.linspace(logs[0], logs[-1], _ERROR_POINTS), logs, errors)
    return tuple(np.round(found, 6).tolist())


def _unexplained(fit: Fit, data: StepData) -> Floats:
    """The frequency of a swing that peaks where the misfit first stands out, or zero."""
    excess = fit.misfit(data) - data.allowance
    first = (excess >= excess.max(axis=2, keepdims=True) / 2).argmax(axis=2)
    swings = np.where(fit.floor > data.errors[..., 0], np.pi / data.grid[first], 0.0)
    return np.asarray(swings.max(axis=1))


def _mimics_nonlinearity(fit: Fit, data: StepData, growing: Bools) -> Bools:
    """Nonlinearity bends the end of a record, and slow or growing modes can be made to fit that.

    Growth is believed only where the record itself rises faster than a straight line.
    """
    half_way = np.searchsorted(data.grid, data.grid[data.lengths - 1, np.newaxis] / 2)
    before = np.take_along_axis(data.envelope, half_way, 2)[..., 0]
    speeds_up = diagonals(data.square(data.envelope[..., -1] > 2.5 * before)).any(axis=1)
    too_slow = (np.abs(fit.poles) * data.horizon < 2).sum(axis=1) > 1
    return np.asarray(~speeds_up & (growing.any(axis=1) | too_slow))


def _typical_errors(fit: Fit, data: StepData) -> Floats:
    """Each entry's median relative error over the samples that stand clear of the noise, or NaN."""
    floor = fit.floor[..., np.newaxis]
    clear = data.valid & (data.envelope > 10 * (data.errors[..., :1] + floor + STILL))
    shares = np.where(clear, (data.allowance + floor) / np.maximum(data.envelope, 1e-300), np.inf)
    middle = np.take_along_axis(np.sort(shares), clear.sum(axis=2, keepdims=True) // 2, 2)[..., 0]
    return data.square(np.where(np.isfinite(middle), middle, np.nan))
