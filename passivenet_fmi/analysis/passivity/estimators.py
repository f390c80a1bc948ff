"""Three ways to find an agent's shortage of passivity from recorded trajectories.

Signals are deviations from an operating point, sampled evenly. Input k is held over step k, and
output k is read at the end of that step. The energy of a step is its input times the mean of the
outputs at its two ends, so the half step by which a sample lags is not taken for a shortage.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.spatial.distance import pdist

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError


@dataclass(frozen=True)
class Shortage:
    """How far an agent is from passive, as an `input` shortage and as an `output` shortage.

    For its input u and output y from rest, ⟨u, y⟩ + input·‖u‖² ≥ 0, and likewise ⟨u, y⟩ +
    output·‖y‖² ≥ 0. Each figure stands alone. A negative one is an excess of passivity, and an
    infinite one means that no value will do.
    """

    input: float
    output: float


def shortage_from_trajectory(
    inputs: ArrayLike,
    outputs: ArrayLike,
    *,
    order: int,
    horizon: int | None = None,
    input_allowance: float = 0.0,
) -> Shortage:
    """The shortage of a linear agent over `horizon` steps, from one persistently exciting run.

    Every trajectory of that length is a combination of this run's windows. `order` is at least
    the agent's number of states, and should be several times that if the data are noisy. The run
    may start anywhere and have constant offsets. With `input_allowance`, the output shortage is
    what remains when that much input shortage is granted, so that the two hold together.
    """
    place = "shortage_from_trajectory"
    u, y = _signals(inputs, outputs, 1, place)
    if horizon is None:
        horizon = min(len(u) // 3 - order, 600)
    needed = 2 * max(horizon, 4) + 4 * order + 1
    if order < 1 or horizon < 4 or len(u) < needed:
        raise InputError(
            f"{len(u)} samples cannot give order {order} and horizon {horizon}",
            place=place,
            remedy=f"Give an order of 1 or more, a horizon of 4 or more and {needed} samples.",
        )
    if not 0 <= input_allowance < math.inf:
        raise InputError(
            f"input_allowance is {input_allowance}", place=place, remedy="Give zero or more."
        )
    u, y = u - u.mean(), y - y.mean()
    u_size, y_size = float(u.std()) or 1.0, float(y.std()) or 1.0
    held, read = (sliding_window_view(x, order + horizon).T for x in (u / u_size, y / y_size))
    excitation = np.vstack([held, np.ones(held.shape[1])])
    spectrum = linalg.svdvals(excitation)
    if spectrum[-1] < 1e-8 * spectrum[0]:
        raise InputError(
            f"the input is not persistently exciting over {order + horizon} steps",
            place=place,
            remedy="Record the response to a random input, or shorten the horizon.",
        )
    # Combine the windows into the one that starts at rest, has no offset and gets a unit pulse.
    known = np.vstack([excitation, read[:order]])
    pulse = read[order:] @ linalg.lstsq(known, np.eye(len(known))[order], cond=1e-11)[0]
    pulse *= y_size / u_size
    mean = _step_means(pulse, np.eye(horizon)[0], _feedthrough(pulse))
    operator = linalg.toeplitz(mean, np.zeros(horizon))
    return Shortage(-_least_eigenvalue(operator), _output_shortage(operator, input_allowance))


def _output_shortage(operator: Floats, allowance: float) -> float:
    """The least ρ for which ⟨u, y⟩ + allowance·‖u‖² + ρ·‖y‖² is never negative."""
    identity, first, size = np.eye(len(operator)), operator[0, 0], np.abs(operator).max()
    if allowance and size:
        supply, energy = (operator + operator.T) / 2 + allowance * identity, operator.T @ operator
        for ample in 10.0 ** np.arange(-3, 10) / size:
            with suppress(linalg.LinAlgError):
                return float(ample - 1 / linalg.eigvalsh(energy, supply + ample * energy)[-1])
    elif abs(first) > 1e-12 * size:
        # In terms of y this stays well conditioned, also where the agent is unstable.
        inverse = linalg.solve_triangular(operator, identity, lower=True, check_finite=False)
        if np.abs(inverse).max() * abs(first) < 1e9:
            return -_least_eigenvalue(inverse)
    return math.inf


def shortage_by_probing(
    respond: Callable[[Floats], ArrayLike],
    *,
    length: int,
    iterations: int = 40,
    amplitude: float = 1.0,
) -> Shortage:
    """The shortage of a linear agent, approached from below by 4·`iterations` + 2 experiments.

    `respond` applies `length` inputs, none larger than `amplitude`, to the agent at rest, and
    returns its outputs. A time-reversed signal, applied and reversed again, gives the gradient of
    the supplied energy. Each next input follows it, and the best mix of all inputs is kept.
    """
    place = "shortage_by_probing"
    if length < 4 or iterations < 1 or not 0 < amplitude < math.inf:
        raise InputError(
            f"length is {length}, iterations {iterations} and amplitude {amplitude}",
            place=place,
            remedy="Give a length of 4 or more, 1 or more iterations and a positive amplitude.",
        )

    def at_step_ends(u: Floats) -> Floats:
        scale = amplitude / (float(np.abs(u).max()) or 1.0)
        return _signals(u, respond(scale * u), 1, place)[1] / scale

    pulse = np.diff(at_step_ends(np.ones(length)), prepend=0.0)
    feedthrough = _feedthrough(pulse)

    def forward(u: Floats) -> Floats:
        return _step_means(at_step_ends(u), u, feedthrough)

    start = np.random.default_rng(0).standard_normal(length)
    first = forward(start)
    if not first.any():
        return Shortage(0.0, 0.0)
    # The output's ratio is flat where the agent answers weakly, so its steps are stretched there.
    taper = np.exp(-8 * np.arange(length) / length)
    power = np.abs(np.fft.rfft(pulse * taper, 2 * length)) ** 2

    def stretched(gradient: Floats) -> Floats:
        spectrum = np.fft.rfft(gradient, 2 * length) / (power + 1e-10 * power.max())
        return np.fft.irfft(spectrum)[:length]

    return Shortage(
        _descend(forward, start, first, iterations, None),
        _descend(forward, start, first, iterations, stretched),
    )


def _descend(
    forward: Callable[[Floats], Floats],
    start: Floats,
    first: Floats,
    iterations: int,
    stretched: Callable[[Floats], Floats] | None,
) -> float:
    """Minimise ⟨u, y⟩ over ‖u‖², or over ‖y‖² where `stretched` is given."""
    measured = 0 if stretched is None else 1
    pair = np.array([start, first])
    # Pairs (u, y), orthonormal in the signal that is in the denominator.
    basis = (pair / np.linalg.norm(pair[measured]))[np.newaxis]
    for remaining in reversed(range(iterations + 1)):
        supply = basis[:, 0] @ basis[:, 1].T
        ratios, mixes = np.linalg.eigh(supply + supply.T)
        ratio = float(ratios[0]) / 2
        if not remaining:
            break
        u, y = np.tensordot(mixes[:, 0], basis, 1)
        if stretched is None:
            direction = y + forward(u[::-1])[::-1] - 2 * ratio * u
        else:
            direction = stretched(y + forward((u - 2 * ratio * y)[::-1])[::-1])
        pair = np.array([direction, forward(direction)])
        size = np.linalg.norm(pair[measured])
        for _ in range(2):
            pair = pair - np.tensordot(basis[:, measured] @ pair[measured], basis, 1)
        if np.linalg.norm(pair[measured]) <= 1e-7 * size:
            break
        basis = np.concatenate([basis, [pair / np.linalg.norm(pair[measured])]])
    return -ratio


def shortage_bound(
    inputs: ArrayLike, outputs: ArrayLike, *, lipschitz: float, radius: float
) -> Shortage:
    """An upper limit on the shortage of any agent, over all inputs near the recorded ones.

    Each row is one trajectory from rest. The limit covers every input within `radius` of a row,
    provided that outputs never differ by more than `lipschitz` times the inputs. Distances are
    root mean squares. With radius zero it is the shortage that the rows themselves show.
    """
    place = "shortage_bound"
    u, y = _signals(inputs, outputs, 2, place)
    if not (0 <= lipschitz < math.inf and 0 <= radius < math.inf):
        raise InputError(
            f"lipschitz is {lipschitz} and radius is {radius}",
            place=place,
            remedy="Give finite values, neither negative.",
        )
    rest = np.zeros((1, u.shape[1]))
    apart_u, apart_y = pdist(np.vstack([rest, u])), pdist(np.vstack([rest, y]))
    if (apart_y > lipschitz * apart_u + 1e-9 * apart_y.max()).any():
        steepest = np.max(apart_y / np.maximum(apart_u, 1e-300))
        raise InputError(
            f"the trajectories refute the Lipschitz constant {lipschitz:g}: two of them, or one "
            f"and rest, need {steepest:.4g}",
            place=place,
            remedy="Give a larger constant, and subtract the operating point from the signals.",
        )
    y = _step_means(y, u, 0.0)
    u_size, y_size = (np.sqrt(np.mean(x**2, axis=1)) for x in (u, y))
    supply = np.mean(u * y, axis=1) - radius * (lipschitz * (u_size + radius) + y_size)

    def worst(size: Floats, spread: float) -> float:
        denominator = np.where(supply < 0, np.maximum(size - spread, 0.0), size + spread) ** 2
        unbounded = np.where(supply < 0, np.inf, -np.inf)
        return float(np.divide(-supply, denominator, out=unbounded, where=denominator > 0).max())

    # No ratio of the input's can exceed the Lipschitz constant, however near to rest.
    return Shortage(min(worst(u_size, radius), lipschitz), worst(y_size, lipschitz * radius))


def _signals(inputs: ArrayLike, outputs: ArrayLike, rank: int, place: str) -> tuple[Floats, Floats]:
    shape = "one row of numbers" if rank == 1 else "a table with a trajectory in each row"
    remedy = f"Give the inputs and the outputs in the same shape, each as {shape}, all finite."
    try:
        u, y = np.asarray(inputs, dtype=np.float64), np.asarray(outputs, dtype=np.float64)
    except (TypeError, ValueError) as error:
        cause = f"the signals are not arrays of numbers ({error})"
        raise InputError(cause, place=place, remedy=remedy) from error
    if u.ndim != rank or u.shape != y.shape or not u.size:
        cause = f"the inputs have shape {u.shape} and the outputs {y.shape}"
        raise InputError(cause, place=place, remedy=remedy)
    if not (np.isfinite(u).all() and np.isfinite(y).all()):
        raise InputError("a signal is not finite", place=place, remedy=remedy)
    return u, y


def _feedthrough(pulse: Floats) -> float:
    """The step response traced back to time zero, if most of its first sample is there by then."""
    jump = float(np.array([4, -6, 4, -1]) @ np.cumsum(pulse[:4]))
    return jump if abs(jump - pulse[0]) < 0.5 * abs(pulse[0]) else 0.0


def _step_means(outputs: Floats, inputs: Floats, feedthrough: float) -> Floats:
    """The mean output over each step. Feedthrough moves the output as the step begins."""
    jumps = feedthrough * np.diff(inputs, prepend=0.0)
    return outputs + (jumps - np.diff(outputs, prepend=0.0)) / 2


def _least_eigenvalue(matrix: Floats) -> float:
    return float(linalg.eigvalsh(matrix + matrix.T, subset_by_index=(0, 0))[0]) / 2
