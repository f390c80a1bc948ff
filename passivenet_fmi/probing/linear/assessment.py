"""Say where a fitted model can be trusted, and what it shows there."""

from collections.abc import Iterator

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis.dynamics import (
    LinearModel,
    LocalDynamics,
)
from passivenet_fmi.analysis.passivity.findings import passivity_findings, with_resonances
from passivenet_fmi.probing.linear.fitting import Fit, StepData

FREQUENCY_COUNT = 96
# A frequency counts as tested where the response is known to within this share.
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
    response *= np.exp(-1j * frequencies * (delays / time_units)[:, np.newaxis])
    # What was too small to be heard in the dead time comes back as a feedthrough.
    unheard = (delays > 0) & (np.abs(fit.feedthrough) < 3 * data.errors[:, 0])
    spread = 3 * fit.uncertainty(data, frequencies) + 2 * abs(unheard * fit.feedthrough)[:, None]
    # An FMU's own stepping may delay by part of a step, which is no fault of what it models.
    margins = spread + frequencies * np.abs(response)
    tested = margins < COARSEST * np.abs(response)
    tested[:, 1:] &= frequencies[:, 1:] > frequencies[:, :-1]
    growing = fit.poles.real > np.abs(fit.poles.imag) ** 2
    unfounded = _mimics_nonlinearity(fit, data, growing)
    unfounded &= ~(tested & (response.real < -margins)).any(axis=1)
    errors, unexplained = _typical_error(fit, data), _unexplained(fit, data) / time_units
    for row, unit in enumerate(time_units):
        kept, poles = tested[row], fit.poles[row] / unit
        if kept.sum() < 4 or np.isnan(errors[row]):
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
                tuple((fit.residues[row] / unit).tolist()),
                float(fit.feedthrough[row]),
                float(delays[row]),
            )
            grows = bool((growing[row] & ~unseen).any() and not unfounded[row])
            findings = passivity_findings(
                model, band, response[row, kept], margins[row, kept], grows
            )
            yield LocalDynamics(
                findings,
                model,
                error=float(errors[row]),
                unstable=grows,
                errors=_thinned(band, spread[row, kept] / np.abs(response[row, kept])),
                unexplained=float(unexplained[row]) or None,
            )


def _thinned(band: Floats, errors: Floats) -> tuple[float, ...]:
    logs = np.log(band)
    found = np.interp(np.linspace(logs[0], logs[-1], _ERROR_POINTS), logs, errors)
    return tuple(np.round(found, 6).tolist())


def _unexplained(fit: Fit, data: StepData) -> Floats:
    """The frequency of a swing that peaks where the misfit first stands out, or zero."""
    excess = fit.misfit(data) - data.allowance
    first = (excess >= excess.max(axis=1, keepdims=True) / 2).argmax(axis=1)
    return np.where(fit.floor > data.errors[:, 0], np.pi / data.grid[first], 0.0)


def _mimics_nonlinearity(fit: Fit, data: StepData, growing: Bools) -> Bools:
    """Nonlinearity bends the end of a record, and slow or growing modes can be made to fit that.

    Growth is believed only where the record itself rises faster than a straight line.
    """
    half_way = np.searchsorted(data.grid, data.horizon / 2)
    speeds_up = data.envelope[:, -1] > 2.5 * np.take_along_axis(data.envelope, half_way, 1)[:, 0]
    too_slow = (np.abs(fit.poles) * data.horizon < 2).sum(axis=1) > 1
    return np.asarray(~speeds_up & (growing.any(axis=1) | too_slow))


def _typical_error(fit: Fit, data: StepData) -> Floats:
    """The median relative error over the samples that stand clear of the noise, or NaN."""
    floor = fit.floor[:, np.newaxis]
    clear = data.valid & (data.envelope > 10 * (data.errors[:, :1] + floor))
    shares = np.where(clear, (data.allowance + floor) / np.maximum(data.envelope, 1e-300), np.inf)
    middle = np.sort(shares, axis=1)[np.arange(len(shares)), clear.sum(axis=1) // 2]
    return np.where(np.isfinite(middle), middle, np.nan)
