"""A bound on the whole network's error at given gains, from the proofs for its connected parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fmu_tools.arrays import Bools, Floats, Ints
from passivenet_fmi.analysis.certificate import SAFETY
from passivenet_fmi.analysis.ports import ball, travel, weights
from passivenet_fmi.analysis.ports.anchor import Anchor
from passivenet_fmi.analysis.ports.boxes import PortBoxes
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.model.goal import size_of


class Guess(NamedTuple):
    """Where the network may rest, in scaled coordinates. A poor guess only loosens the bound.

    Both have a row for each agent. `rates` is read only where the formation travels.
    """

    levels: Floats
    rates: Floats


@dataclass(frozen=True, eq=False)
class Proof:
    """`bound` holds at every steady state that clips no input, and there is such a state.

    It is None if the part of the agents in `unproven` has no proof, or if an input in `clipped`
    is not shown to rest within its range. `mixtures` can be tried at other gains.
    """

    bound: float | None
    unproven: Ints
    clipped: Bools
    mixtures: tuple[ball.Mixtures, ...] = ()


class PortCertificate:
    """The proofs that one set of samples allows. Ranges have a row for each agent, or one for all.

    The bounds assume monotone agents, so first see that `monotone.conflicts` finds nothing.
    """

    def __init__(
        self,
        network: PortNetwork,
        boxes: PortBoxes,
        input_low: Floats | float = -np.inf,
        input_high: Floats | float = np.inf,
    ) -> None:
        self._network = network
        self._boxes = network.scaled(boxes)
        self._low, self._high = (
            np.where(network.leads[:, None], unlimited, limit / network.scales)
            for limit, unlimited in ((input_low, -np.inf), (input_high, np.inf))
        )

    def prove(
        self,
        gains: Floats,
        guess: Guess,
        mixtures: Sequence[ball.Mixtures] | None = None,
        give_up_above: float = np.inf,
    ) -> Proof:
        """With the `mixtures` of an earlier proof, nothing is optimised, which is far quicker."""
        network = self._network
        gains = network.wiring.edge_gains(gains)
        clipped = np.zeros(network.shape, dtype=bool)
        errors, used = [], []
        for number, part in enumerate(network.parts):
            if network.moving:
                rate = travel.anchor_rate(network, part, guess.rates)
                if rate is None:
                    return Proof(None, part.agents, clipped)
                anchor = Anchor(network, part, self._boxes, gains, guess.levels, rate)
                own = mixtures[number] if mixtures else travel.best_mixtures(anchor)
                found = own and travel.enclose(anchor, own)
            else:
                anchor = Anchor(network, part, self._boxes, gains, guess.levels)
                own = mixtures[number] if mixtures else weights.best_mixtures(anchor, give_up_above)
                found = own and ball.enclose(anchor, own)
            if own is None or found is None:
                return Proof(None, part.agents, clipped)
            low, high = self._low[part.agents], self._high[part.agents]
            clipped[part.agents] = ~((low < found.lowest) & (found.highest < high))
            errors.append(found.error)
            used.append(own)
        bound = None if clipped.any() else SAFETY * size_of(np.array(errors), network.norm)
        return Proof(bound, np.zeros(0, dtype=np.intp), clipped, tuple(used))
