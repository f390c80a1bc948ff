"""The agents' outputs over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fmu_tools.arrays import Floats
from passivenet_fmi.notebook import card, line_plot


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """`outputs` has a row for each `time` and a column for each of `names`.

    `inputs` has the same shape. It holds the value that each agent is given from that time on.
    `steps` counts the master's steps, and `stepping_seconds` is the wall time that they took.
    `recorded` has a value for each time, under names such as `room.wall.T`.

    With several ports, `names` are such as `tug.x`, and `input_names` such as `tug.Fx`.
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

    def __getitem__(self, name: str) -> Floats:
        """The output of the named agent, or a recorded variable."""
        if name not in self.names:
            return self.recorded[name]
        return self.outputs[:, self.names.index(name)]

    def _repr_html_(self) -> str:
        facts = [("Agents", len(self.names)), ("Steps", self.steps)]
        figure = line_plot(self.time, self.outputs, self.names)
        return card("Trajectory", facts, notes=self.warnings, figure=figure)
