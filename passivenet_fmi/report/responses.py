"""Step responses and Bode plots of the models that were fitted to the agents' small steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.dynamics import Complexes, LinearModel
from passivenet_fmi.analysis.passivity.findings import with_resonances
from passivenet_fmi.analysis.sampled.loop import rise
from passivenet_fmi.model.ports import packed
from passivenet_fmi.plots.traces import (
    GREY,
    RED,
    Figure,
    axis,
    figure,
    label,
    level,
    lines,
    log_axis,
    per,
    unlisted,
)
from passivenet_fmi.report.ports import MOST_PORTS_DRAWN, axis_names, each
from passivenet_fmi.report.record import AgentResult, PortResult

_FREQUENCIES, _TIMES, _MOST_TIMES = 60, 80, 1200
# A step response is drawn until this many time constants have passed, or a growing one's.
_DECAYS, _GROWTHS = 7.0, 3.0
# Frequencies lie this far beside the axis, so as to pass an undamped pole on its stable side.
_INDENT = 1e-9
# Where a response has fallen to this share, its modes cancel, and its phase is only their rounding.
_FAINTEST = 1e-8


@dataclass(frozen=True, eq=False)
class Model:
    """One agent's model, within the band that was tested. Without a `colour` it is not named."""

    agent: AgentResult
    colour: str | None

    @cached_property
    def fitted(self) -> LinearModel:
        kept = self.agent.linear_model
        assert kept is not None
        poles, residues = (tuple(complex(*z) for z in part) for part in (kept.poles, kept.residues))
        return LinearModel(poles, residues, packed(each(kept.feedthrough)), kept.delay)

    @cached_property
    def poles(self) -> Complexes:
        return self.fitted.arrays[0]

    @cached_property
    def frequencies(self) -> Floats:
        assert self.agent.passivity is not None
        even = np.geomspace(*self.agent.passivity.band, _FREQUENCIES)
        sizes = np.abs(self.fitted.matrices((1j + _INDENT) * even)).max(axis=(1, 2))
        even = even[: np.flatnonzero(sizes >= _FAINTEST * np.median(sizes[:5]))[-1] + 1]
        return np.unique(with_resonances(even, self.poles[self.poles.imag != 0]))

    @cached_property
    def response(self) -> Complexes:
        """By frequency, output and input."""
        return self.fitted.matrices((1j + _INDENT) * self.frequencies)

    @cached_property
    def passivity(self) -> Floats:
        """The least eigenvalue of the response's Hermitian part, with each port scaled to size 1.

        That keeps its sign, and takes out the units. With one port it is the cosine of the phase.
        """
        sizes = np.sqrt(np.abs(self.response.diagonal(axis1=1, axis2=2)))
        sizes = np.where(sizes > 0, sizes, 1.0)
        scaled = self.response / sizes[:, :, np.newaxis] / sizes[:, np.newaxis]
        return np.asarray(np.linalg.eigvalsh(scaled + scaled.conj().swapaxes(1, 2))[:, 0] / 2)

    @property
    def phase(self) -> Floats:
        """In degrees. The dead time is added exactly, since it turns too fast to be unwrapped."""
        turn = self.frequencies * self.fitted.delay
        prompt = np.unwrap(np.angle(self.response[:, 0, 0] * np.exp(1j * turn)))
        # Just past two integrators' half turn, an angle reads as a lead.
        return np.asarray(np.degrees(prompt - turn) - 360 * (prompt[0] > 0.75 * np.pi))

    @cached_property
    def duration(self) -> float:
        """Long enough to show where a step leads."""
        delay, record = self.fitted.delay, 1 / self.frequencies[0]
        if (growth := self.poles.real.max(initial=0.0)) * record > 1:
            return delay + _GROWTHS / float(growth)
        # What is slower than the band is an integrator, and of a swing some twenty cycles will do.
        seen = self.poles[np.abs(self.poles) * record > 1]
        rates = np.maximum(-seen.real, np.abs(seen.imag) / 25)
        return delay + float(_DECAYS / rates.min() if rates.size else record / 2)

    def step(self, port: int, duration: float) -> tuple[Floats, Floats]:
        """The port's output, after a unit step of its own input."""
        (poles, residues, feedthrough), delay = self.fitted.arrays, self.fitted.delay
        end = min(duration, self.duration) if (self.poles.real > 0).any() else duration
        swings = end * np.abs(self.poles.imag).max(initial=0.0)
        parts = [
            np.linspace(0, end, int(np.clip(3 * swings, _TIMES, _MOST_TIMES))),
            delay + max(end - delay, 0.0) * np.geomspace(1e-3, 1.0, _TIMES // 2),
        ]
        times = np.unique(np.concatenate([*parts, [delay]]).clip(max=end))
        rises = rise(poles, (times - delay).clip(min=1e-15 * end)[:, np.newaxis])
        outputs = (times >= delay) * (feedthrough[port, port] + (rises @ residues[port, port]).real)
        return np.append(0.0, times), np.append(0.0, outputs)


def _traces(
    models: Sequence[Model], curves: Callable[[Model], Sequence[tuple[Floats, Floats]]]
) -> list[Figure]:
    others = [curve for model in models if model.colour is None for curve in curves(model)]
    data = [lines(others, "others")] if others else []
    return data + [
        lines(curves(model), label(model.agent.name), model.colour, width=1.8)
        | {"hoverinfo": "all"}
        for model in models
        if model.colour
    ]


def step_figures(models: Sequence[Model], ports: Sequence[PortResult]) -> list[Figure]:
    durations = [model.duration for model in models]
    duration = min(max(durations), 4 * float(np.median(durations)))
    figures = []
    for j, port in enumerate(ports[:MOST_PORTS_DRAWN]):

        def steps(model: Model, j: int = j) -> list[tuple[Floats, Floats]]:
            return [model.step(j, duration)]

        inlet, outlet = axis_names(ports, j)
        size = f"1 {label(port.input_unit)}" if port.input_unit not in (None, "1") else "1"
        across = axis(f"time since {inlet} rose by {size}", "s")
        up = axis(f"change in {outlet}", port.output_unit)
        figures.append(figure(_traces(models, steps), across, up))
    return figures


def bode_figures(
    models: Sequence[Model], ports: Sequence[PortResult], weights: Sequence[float]
) -> list[Figure]:
    """The size of the response, and then what shows its passivity.

    With several ports, the sizes are the largest and the least singular value, with each port
    weighted as its gain is.
    """
    scales, several = np.sqrt(weights), len(ports) > 1

    def sizes(model: Model) -> list[tuple[Floats, Floats]]:
        singular = np.linalg.svd(model.response * np.outer(scales, scales), compute_uv=False)
        return [(model.frequencies, singular[:, end]) for end in (0, -1)[: 1 + several]]

    def shown(model: Model) -> Floats:
        return model.passivity if several else model.phase

    data = _traces(models, sizes)
    across = log_axis("frequency", "rad/s", data, "x")
    unit = per(ports[0].output_unit, ports[0].input_unit)
    if several and len({(port.input_unit, port.output_unit) for port in ports}) > 1:
        unit = unit if len(set(weights)) > 1 else "in the ports' own units"
    size = figure(
        data, across, log_axis("singular values" if several else "magnitude", unit, data, "y")
    )

    band = [min(m.frequencies[0] for m in models), max(m.frequencies[-1] for m in models)]
    limits = [0.0] if several else [90.0, -90.0]
    data = [level(band, limit, "limit of passivity", GREY) for limit in limits]
    data[1:] = map(unlisted, data[1:])
    # Only what a test found is marked: elsewhere a model passes the limit by less than its error.
    failing = [
        (model.frequencies, np.where(model.passivity < 0, shown(model), np.nan))
        for model in models
        if model.agent.passivity and model.agent.passivity.violations
    ]
    data += map(unlisted, _traces(models, lambda model: [(model.frequencies, shown(model))]))
    if any(np.isfinite(curve).any() for _, curve in failing):
        data.append(lines(failing, "not passive", RED, width=4))
    up: dict[str, Any] = axis("Hermitian part: least eigenvalue")
    if not several:
        lowest = min(model.phase.min() for model in models)
        up = axis("phase", "°", dtick=90 if lowest < -200 else 45)
        up |= {"range": [-560, 110]} if lowest < -560 else {}
    return [size, figure(data, across, up)]
