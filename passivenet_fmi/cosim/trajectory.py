"""The agents' outputs over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fmu_tools.arrays import Floats
from passivenet_fmi.notebook import card
from passivenet_fmi.plots.signals import column_figures

_MOST_ROWS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """The outcome of `simulate`: the agents' outputs and inputs over time.

    `outputs` has a row for each `time` and a column for each of `names`. `trajectory[name]` gives
    one column, or one recorded variable. Past ten million values, the rows are thinned.

    `inputs` has the same shape. It holds the value that each agent is given from that time on.
    `steps` counts the master's steps, and `stepping_seconds` is the wall time that they took.
    `recorded` has a value for each time, under names such as `room.wall.T`.

    With several ports, `names` are such as `tug.x`, and `input_names` such as `tug.Fx`. `units`
    has those of the input and the output of each port.
    """

    names: tuple[str, ...]
    time: Floats
    outputs: Floats
    inputs: Floats | None = None
    steps: int = 0
    stepping_seconds: float = 0.0
    warnings: tuple[str, ...] = ()
    recorded: Mapping[str, Floats] = field(default_factory=dict)
    input_names: tuple[str, ...] | None = None
    units: tuple[tuple[str | None, str | None], ...] = ()

    def __getitem__(self, name: str) -> Floats:
        """The output of the named agent, or a recorded variable."""
        if name not in self.names:
            return self.recorded[name]
        return self.outputs[:, self.names.index(name)]

    def _repr_html_(self) -> str:
        time, (inlets, outlets) = self.time, zip(*self.units or [(None, None)], strict=True)
        figures = column_figures(time, self.outputs, self.names, "output", outlets)
        if self.inputs is not None:
            names = self.input_names or self.names
            figures += column_figures(time, self.inputs, names, "input", inlets)
        facts = [
            ("Agents", f"{len(self.names) // len(outlets):,}"),
            (
                "Time",
                f"{time[0]:g} to {time[-1]:g} s, in {len(time):,} rows" if len(time) else None,
            ),
            ("Steps", f"{self.steps:,}"),
            ("Recorded", ", ".join(list(self.recorded)[:_MOST_ROWS]) or None),
        ]
        rows = [["Output", "First", "Last", "Least", "Largest"]] + [
            [name, *(f"{value:.6g}" for value in (own[0], own[-1], own.min(), own.max()))]
            for name, own in zip(self.names[:_MOST_ROWS], self.outputs.T, strict=False)
            if len(own)
        ]
        return card("Trajectory", facts, notes=self.warnings, figures=figures, rows=rows)
