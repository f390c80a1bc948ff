"""Where, and how hard, to test the agents' dynamics."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import LocalDynamics, OperatingPoint, Point
from passivenet_fmi.model.port_samples import PortSample
from passivenet_fmi.model.ports import packed
from passivenet_fmi.model.samples import Sample
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.ports.lab import PortLab

Measure = Callable[[Mapping[int, Point]], dict[int, LocalDynamics]]


def operating_points(
    lab: Lab | PortLab,
    inputs: Floats,
    outputs: Floats,
    scale: float | Floats,
    samples: Sequence[Sequence[Sample | PortSample]] = (),
) -> dict[int, Point]:
    """The points of all agents that can be measured, given their steady inputs and outputs.

    `samples` give better slopes than the lab's hints, which come from near rest. With several
    ports, there is a row of inputs and outputs for each agent, and may be a scale for each port.
    """
    count = len(lab.measurable)
    inputs, outputs = inputs.reshape(count, -1), outputs.reshape(count, -1)
    ports = inputs.shape[1]
    slopes = lab.hints.slope.reshape(count, ports, ports).diagonal(axis1=1, axis2=2)
    usable = lab.measurable & np.isfinite(inputs + outputs + slopes).all(axis=1)
    usable &= ~np.asarray(lab.hints.setpoints)
    scales, points = np.broadcast_to(scale, ports).tolist(), {}
    for agent in np.flatnonzero(usable).tolist():
        # Rounded, so that the solver's last digits do not hide a stored measurement.
        u, y = ([float(f"{x:.9g}") for x in row[agent]] for row in (inputs, outputs))
        near = _slopes_near(outputs[agent], samples[agent] if samples else (), slopes[agent])
        points[agent] = packed(list(map(OperatingPoint, u, y, near, scales)))
    return points


def _slopes_near(
    outputs: Floats, samples: Sequence[Sample | PortSample], hints: Floats
) -> list[float]:
    """With several ports, those of a plane through the nearest samples, if they fix one."""
    if (ports := len(hints)) == 1:
        own = [sample for sample in samples if isinstance(sample, Sample)]
        return [_slope_near(outputs[0], own, float(hints[0]))]
    slopes = hints
    if len(samples) > ports:
        # In these units, all ports have a slope of about one.
        units = np.sqrt(hints)
        u, y = np.array([sample[:2] for sample in samples]).transpose(1, 0, 2)
        nearest = np.argsort(np.abs((y - outputs) * units).max(axis=1))[: 2 * ports + 1]
        du, dy = (rows[nearest[1:]] - rows[nearest[0]] for rows in (u / units, y * units))
        plane, _, rank, _ = np.linalg.lstsq(dy, du, rcond=1e-4)
        ratios = plane.diagonal()
        if rank == ports and (ratios > 1e-3).all() and (ratios < 1e3).all():
            slopes = hints * ratios
    return [float(f"{slope:.1g}") for slope in slopes]


def _slope_near(output: float, samples: Sequence[Sample], hint: float) -> float:
    """The slope between the nearest sample and the next one that is clearly apart from it."""
    ranked = sorted(samples, key=lambda sample: abs(sample.output - output))
    for other in ranked[1:]:
        du, dy = abs(other.input - ranked[0].input), abs(other.output - ranked[0].output)
        clear_u = du > 4 * (other.input_uncertainty + ranked[0].input_uncertainty)
        clear_y = dy > 4 * (other.output_uncertainty + ranked[0].output_uncertainty)
        # Flat and vertical curves say nothing of how hard to push.
        if clear_u and clear_y and 1e-3 < du / dy / hint < 1e3:
            return float(f"{du / dy:.1g}")
    return hint
