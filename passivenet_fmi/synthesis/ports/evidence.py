"""The samples and hints of one network at one moment, and what they say against its agents."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fmu_tools.arrays import Floats
from fmu_tools.errors import InputError
from passivenet_fmi.analysis.ports import monotone
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.analysis.ports.certificate import PortCertificate
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.model.port_samples import Vector
from passivenet_fmi.synthesis.ports.lab import AgentRecord, PortHints
from passivenet_fmi.synthesis.ports.local_models import Fitter

GivenInput = Callable[[int, Vector], Vector]

BY_PLACE = (
    "In a formation that moves, held inputs must lead to steady rates, wherever the agent is and "
    "whichever way it heads. A spring breaks that, and so do forces that turn with a hull while "
    "its positions do not."
)


class Evidence:
    """`boxes` are in the agents' own units. `low`, `high` and `scaled` are in scaled ones."""

    def __init__(
        self,
        network: PortNetwork,
        records: Sequence[AgentRecord],
        hints: PortHints,
        given_input: GivenInput,
    ) -> None:
        self.network, self.records, self._hints = network, records, hints
        self._given_input = given_input
        follows = ~network.leads
        rows = [each.rows if own else [] for each, own in zip(records, follows, strict=True)]
        self.boxes = PortBoxes.stacked(rows, network.ports)
        self.scaled = network.scaled(self.boxes)
        self.answers = np.array([each.answers for each in records])
        self.measurable = np.array([each.measurable for each in records]) & follows
        self.willing = np.array([each.willing for each in records]) & follows
        self._range = [
            np.where(np.isnan(limit) | network.leads[:, None], unlimited, limit)
            for limit, unlimited in ((hints.input_low, -np.inf), (hints.input_high, np.inf))
        ]
        self.low, self.high = (limit / network.scales for limit in self._range)

    @cached_property
    def conflicts(self) -> list[monotone.Conflict]:
        return monotone.conflicts(self.boxes)

    @cached_property
    def certificate(self) -> PortCertificate:
        return PortCertificate(self.network, self.boxes, *self._range)

    @cached_property
    def fitter(self) -> Fitter:
        network, hints = self.network, self._hints
        resting = (hints.resting_output - network.origin) * network.scales
        slope = hints.slope / np.outer(network.scales, network.scales)
        return Fitter(self.scaled, resting, slope)

    def unscaled(self, inputs: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        scales = self.network.scales
        return inputs * scales, outputs / scales + self.network.origin

    def objection(self) -> str | None:
        """Why no gain can be certified whatever else is measured, if that is so."""
        network = self.network
        for agent in np.flatnonzero((self.boxes.counts == 0) & ~self.willing & ~network.leads):
            return self.restless(int(agent))
        for part in filter(network.leaders_disagree, network.parts):
            leaders = self.listed(part.agents[network.leads[part.agents]].tolist())
            return f"The leaders among connected agents drift apart: give {leaders} one rate."
        return self.refutation()

    def restless(self, agent: int) -> str:
        failures = self.records[agent].failures or ["it has no samples"]
        return (
            f"Agent {self.network.wiring.names[agent]!r} reached no steady state: "
            f"{failures[-1].rstrip('.')}. "
            f"{BY_PLACE if self.network.moving else 'Check its ports, signs and input ranges.'}"
        )

    def warnings(self) -> tuple[str, ...]:
        failed = [agent for agent, record in enumerate(self.records) if record.failures]
        if not failed:
            return ()
        name, evidence = self.network.wiring.names[failed[0]], self.records[failed[0]].failures[-1]
        return (
            f"Some experiments on {self.listed(failed)} reached no steady state, and were left "
            f"out. On {name!r}: {evidence.rstrip('.')}.",
        )

    def listed(self, agents: Sequence[int]) -> str:
        names = [repr(self.network.wiring.names[agent]) for agent in agents]
        if len(names) > 3:
            return f"agents {', '.join(names[:3])} and {len(names) - 3} more"
        return f"agent{'s' * (len(names) > 1)} {', '.join(names)}"

    def pair(self, agent: int, u: Floats, y: Floats, digits: int = 6) -> str:
        """A steady state, with the inputs that the agent itself is given."""
        given = self._given_input(agent, tuple(u.tolist()))
        kind = "rate" if self.network.moving else "output"
        return f"input {_written(given, digits)}, {kind} {_written(y.tolist(), digits)}"

    def has_offset(self, agent: int) -> bool:
        return any(self._given_input(agent, (0.0,) * self.network.ports))

    def refutation(self) -> str | None:
        """Two samples that are not monotone, if there are such, and what would fit them."""
        if not self.conflicts:
            return None
        agent, *numbers = self.conflicts[0]
        own = self.boxes.select(self.boxes.agent == agent)
        u, y = own.u[numbers], own.y[numbers]
        # Enough digits to show three of the change between the two.
        change = min(np.abs(np.diff(v, axis=0)).max() / np.abs(v).max() for v in (u, y))
        digits = int(np.clip(3 - np.log10(change), 6, 17))
        first, second = (self.pair(agent, *sample, digits) for sample in zip(u, y, strict=True))
        others = [conflict.agent for conflict in self.conflicts[1:]]
        more = f" The same holds for {self.listed(others)}." if others else ""
        return (
            f"Agent {self.network.wiring.names[agent]!r} is not monotone: between its samples "
            f"({first}) and ({second}), the changes of u and y have a negative inner product, by "
            f"more than their uncertainty.{more} "
            f"{_remedy(monotone.other_reading(self.boxes, agent), len(own.agent))}"
        )


def check_hints(network: PortNetwork, records: Sequence[AgentRecord], hints: PortHints) -> None:
    count, ports = network.shape
    shapes = {name: np.shape(value) for name, value in vars(hints).items() if name != "setpoints"}
    wanted = dict.fromkeys(shapes, network.shape) | {"slope": (count, ports, ports)}
    if len(records) != count or shapes != wanted:
        raise ValueError(f"{len(records)} records and hints {shapes} do not fit {wanted}")
    for agent, (name, record) in enumerate(zip(network.wiring.names, records, strict=True)):
        if record.ports != ports:
            raise InputError(
                f"it has {record.ports} ports, and the network has {ports}",
                place=f"agent {name!r}",
                remedy="Give every agent the same number of ports.",
            )
        slope, resting = hints.slope[agent], hints.resting_output[agent]
        usable = np.isfinite(slope).all() and np.isfinite(resting).all()
        if (usable or record.measurable) and not (
            network.leads[agent] or (usable and (slope.diagonal() > 0).all())
        ):
            raise ValueError(f"the hints of {name!r} are not finite, with a positive diagonal")


def _written(values: Sequence[float], digits: int) -> str:
    return f"[{', '.join(f'{value:.{digits}g}' for value in values)}]"


def _remedy(reading: monotone.Reading | None, count: int) -> str:
    if reading is None:
        return (
            f"No other pairing, sign or scaling of the ports was found that fits its {count} "
            "samples. Limit input_range to where it is monotone."
        )
    changes = []
    if reading.inputs != tuple(sorted(reading.inputs)):
        order = ", ".join(str(port + 1) for port in reading.inputs)
        changes.append(f"list its inputs in the order {order}")
    if turned := [str(port + 1) for port, factor in enumerate(reading.factors) if factor < 0]:
        changes.append(f"reverse the sign of port{'s' * (len(turned) > 1)} {', '.join(turned)}")
    if any(abs(factor) != 1 for factor in reading.factors):
        sizes = _written([abs(factor) for factor in reading.factors], 4)
        changes.append(f"let the model multiply its inputs by {sizes}")
    return (
        f"Its {count} samples would fit if you {', and then '.join(changes)}. So few samples can "
        "fit by chance, and the next run tests that. Change all agents of its kind alike."
    )
