"""Everything about a network that is not an agent or a gain."""

from dataclasses import dataclass, field, replace

from passivenet_fmi.model.compensation import Compensation, EdgeFilter
from passivenet_fmi.model.controllers import Controller
from passivenet_fmi.model.edge_law import EdgeLaw
from passivenet_fmi.model.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Interconnection:
    wiring: Wiring
    controller: Controller
    compensation: Compensation = field(default_factory=Compensation)

    def filtered(self, chosen: EdgeFilter | None) -> "Interconnection":
        return replace(self, compensation=replace(self.compensation, filter=chosen))

    @property
    def edge_law(self) -> EdgeLaw:
        return EdgeLaw(self.controller, self.compensation.washout, self.compensation.filter)
