"""The plots of a run over time: its error, its outputs and its inputs, port by port."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.cosim.trajectory import Trajectory
from passivenet_fmi.plots.signals import MOST_LINES, signal_traces, thinned, with_peaks
from passivenet_fmi.plots.traces import (
    BLUE,
    GREY,
    Figure,
    axis,
    figure,
    label,
    level,
    line,
    listed_once,
    log_axis,
    unlisted,
    upright,
    values,
)
from passivenet_fmi.report.ports import MOST_PORTS_DRAWN, RESOLUTION, axis_names
from passivenet_fmi.report.scene import Scene

# A linear axis spans at most this many times the fast motion.
_WIDEST_LINEAR_SPAN = 20
_MOST_MARKS = 40


class Motion:
    """The first view of the errors and inputs is up to `end`. `colours` name some agents."""

    def __init__(self, scene: Scene, trajectory: Trajectory, colours: Mapping[int, str]) -> None:
        self.scene, self.colours, self.time = scene, colours, trajectory.time
        self.positions = scene.by_port(trajectory.outputs)
        self._inputs = None if trajectory.inputs is None else scene.by_port(trajectory.inputs)
        self._port_errors = scene.port_errors(self.time, self.positions)
        self.errors = scene.size(self._port_errors * scene.scales)
        self._across, self.end = self._time_axis(ticks=scene.sampled)
        self._rows = thinned(self.time, self.end)
        self._ports = list(enumerate(scene.ports))[:MOST_PORTS_DRAWN]

    def error(self) -> Figure:
        """The error that the goal is about, with the events and the limits."""
        scene, name = self.scene, "largest edge error" if self.scene.norm == "max" else "error"
        name = f"weighted {name}" if len(scene.ports) > 1 else name
        drawn = self._error(self.errors, name, 0)
        if peak := scene.limits.get("peak_error"):
            limit = level(self.time[self._rows], peak, "limit on the peak error", GREY, "dot")
            drawn["data"].append(limit)
        events = [at for at, _ in scene.stages[1 : 1 + _MOST_MARKS]]
        shapes = [upright(at, "event", GREY, "dot") for at in events]
        if allowed := scene.limits.get("time_to_goal"):
            shapes += [
                upright(start + allowed, "time limit", GREY, "dashdot")
                for start, later in pairwise([0.0, *events, float(self.time[-1])])
                if start + allowed <= later
            ]
        drawn["layout"]["shapes"] = listed_once(shapes)
        return drawn

    def port_errors(self) -> list[Figure]:
        """With several ports, the error of each alone."""
        return [
            self._error(self._port_errors[:, j], f"error in {label(port.output)}", j)
            for j, port in self._ports
            if len(self._ports) > 1
        ]

    def outputs(self) -> list[Figure]:
        """Their first view lasts until they settle, which may be long after the error does."""
        scene, figures = self.scene, []
        across, end = self._time_axis(ticks=False)
        rows = thinned(self.time, end)
        for j, port in self._ports:
            signals, title = self.positions[..., j], axis_names(scene.ports, j)[1]
            if scene.moving:
                # On the scale of the whole way, the formation would be one line.
                signals = signals - signals[:, [scene.leader or 0]]
                title += f", less that of {label(scene.names[scene.leader or 0])}"
            data = self._signals(signals, rows, held=False)
            figures.append(figure(data, across, axis(title, port.output_unit)))
        return figures

    def inputs(self) -> list[Figure]:
        if self._inputs is None:
            return []
        figures = []
        for j, port in self._ports:
            data = self._signals(self._inputs[..., j], self._rows, held=True)
            if peak := self.scene.limits.get("peak_input"):
                times, name = self.time[self._rows], "limit on the peak input"
                data.append(level(times, peak, name, GREY, "dot"))
                data.append(unlisted(level(times, -peak, name, GREY, "dot")))
            if self._across.get("type") == "log":
                # Zero is off this axis, and the first input, often the largest, still holds here.
                for trace in data:
                    trace["x"] = [float(self.time[1]) / 2 if t == 0 else t for t in trace["x"]]
            figures.append(
                figure(
                    data, self._across, axis(axis_names(self.scene.ports, j)[0], port.input_unit)
                )
            )
        return figures

    def _signals(self, signals: Floats, rows: Ints, *, held: bool) -> list[Figure]:
        most, names = MOST_LINES // len(self._ports), self.scene.names
        return signal_traces(
            self.time, signals, rows, names, self.colours, held=held, most_lines=most
        )

    def _error(self, errors: Floats, name: str, port: int) -> Figure:
        scene, rows = self.scene, with_peaks(self._rows, errors)
        tolerance = scene.epsilon and scene.epsilon / scene.scales[port]
        # An error that passes through zero would stretch the axis over many empty decades.
        least = RESOLUTION * (tolerance or float(np.median(errors)))
        shown = np.where(errors[rows] < least, np.nan, errors[rows])
        data = [line(self.time[rows], shown, name, BLUE)]
        data += [level(self.time[rows], tolerance, "tolerance")] if tolerance else []
        return figure(data, self._across, log_axis(name, scene.ports[port].output_unit, data, "y"))

    def _distances(self) -> Floats:
        """At each row, how far the outputs are from their last."""
        moves = self.positions - self.positions[-1]
        highest, lowest = moves.max(axis=1), moves.min(axis=1)
        reach = highest - lowest if self.scene.moving else np.maximum(highest, -lowest)
        return np.asarray((reach * self.scene.scales).max(axis=1))

    def _time_axis(self, *, ticks: bool) -> tuple[dict[str, Any], float]:
        """The axis, and where its first view ends.

        The test of settling runs long after the motion ends, so the view begins on the motion.
        Where a slow mode would squeeze the fast motion against the axis, time is logarithmic. A
        view of `ticks` ends once the goal is reached, since they are best read on a linear axis.
        """
        scene, time, epsilon = self.scene, self.time, self.scene.epsilon
        if not (scene.settled and epsilon and (distances := self._distances()).any()):
            return axis("time", "s"), float(time[-1])

        def falls_below(sizes: Floats, level: float) -> float:
            above = np.flatnonzero(sizes > level)
            return float(time[above[-1] + 1]) if above.size else np.inf

        end = 1.5 * falls_below(distances, min(0.003 * distances.max(), 0.1 * epsilon))
        # The agents may drift together for long after their differences have settled.
        unsettled = np.abs(self.errors - self.errors[-1])
        fast = min(
            falls_below(distances, 0.1 * distances.max()),
            falls_below(unsettled, 0.1 * max(unsettled.max(), epsilon)),
        )
        reached = scene.time_to_goal or 0.0
        if scene.script_end is not None or len(scene.stages) > 1:
            # However quick the first transient is, show the whole script and where it leads.
            last = scene.stages[-1][0]
            played = max(scene.script_end or 0.0, last + max(1.5 * reached, last / 4))
            after = distances[time >= (scene.script_end or last)].max(initial=0.0)
            rested = falls_below(distances, max(0.01 * after, 0.1 * epsilon))
            end = max(played, last + 1.2 * (rested - last)) if rested < np.inf else played
            if ticks and end > _WIDEST_LINEAR_SPAN * played:
                end = played
            end = min(end, float(time[-1]))
            fast = played or end
        else:
            end = min(end, _WIDEST_LINEAR_SPAN / 4 * fast) if ticks else end
            end, limit = max(end, 1.3 * reached), scene.limits.get("time_to_goal")
            end = min(max(end, 1.1 * limit) if limit and limit < 2 * end else end, float(time[-1]))
        if end < _WIDEST_LINEAR_SPAN * fast:
            return axis("time", "s", range=values([time[0], end])), end
        decades = values(np.log10([max(time[1] / 2, fast / 100), end]))
        return axis("time", "s", type="log", dtick=1, tickformat="~g", range=decades), end
