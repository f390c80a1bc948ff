"""Whether the samples show a level at which each connected part can rest.

The edges only pass input from agent to agent, so the inputs of a part sum to zero at rest.
"""

import numpy as np

from fmu_tools.arrays import Bools
from passivenet_fmi.analysis.boxes import Boxes
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.synthesis.sample_set import MAY_TRAVEL, SampleSet

# Curves that are flat over this many samples, each far beyond the last, are taken to stay flat.
FLAT_SAMPLES = 4


def exact_balance(agents: str) -> str:
    return (
        f"The inputs that hold {agents} at rest are assumed to sum to exactly zero; the samples "
        "show that only within their uncertainty. Otherwise the outputs drift slowly together."
    )


class Balance:
    """The arrays say something of each agent's part: `lacking` that no measured level balances."""

    def __init__(self, wiring: Wiring, boxes: Boxes) -> None:
        self._wiring = wiring
        self._counts = boxes.counts
        low, high = boxes.holding_inputs()
        flat = (low <= high) & (boxes.counts > 1)
        finite = np.where(np.isfinite(boxes.u), np.abs(boxes.u), 0.0)
        rounding = 1e-12 * boxes.largest(finite, 0.0)
        most = np.where(flat, high, boxes.largest(boxes.u + boxes.du, -1e300))
        least = np.where(flat, low, boxes.least(boxes.u - boxes.du, 1e300))
        self._most, self._least = (
            wiring.part_sums(most + rounding),
            wiring.part_sums(least - rounding),
        )
        self.flat: Bools = ~wiring.part_has(~flat)
        self.lacking: Bools = (self._most < 0) | (self._least > 0)
        surely_most = wiring.part_sums(np.maximum(low, -1e300))
        surely_least = wiring.part_sums(np.minimum(high, 1e300))
        self._assumed = self.flat | (surely_most < 0) | (surely_least > 0)

    def drifts(self, samples: SampleSet) -> bool:
        """Whether there is a part that more experiments are unlikely to balance."""
        unexplored = samples.measurable & (self._counts < FLAT_SAMPLES)
        return bool((self.lacking & self.flat & ~self._wiring.part_has(unexplored)).any())

    def complaint(self, samples: SampleSet) -> str:
        agent = int(np.argmax(self.lacking * (1 + self.flat)))
        rising = self._most[agent] < 0
        members = self._members(samples, agent)
        excess = self._most[agent] if rising else self._least[agent]
        # A table shows no rates, so it cannot travel.
        travel = f" {MAY_TRAVEL}" if samples.measurable.all() else ""
        if self.flat[agent]:
            return (
                f"The network has no steady state: {members} need the same input at every "
                f"measured output, and these inputs sum to {excess:.4g} where the coupling gives "
                f"zero. Their outputs drift {'up' if rising else 'down'} together, whatever the "
                f"gain.{travel} {'Otherwise balance' if travel else 'Balance'} them with "
                "input_offset, or add an agent that rests on its own."
            )
        return (
            f"The samples do not reach the level at which {members} rest together: even at the "
            f"{'highest' if rising else 'lowest'} outputs measured, their inputs sum to "
            f"{excess:.4g} where the coupling gives zero. They rest further "
            f"{'up' if rising else 'down'}, or drift.{travel}"
        )

    def assumptions(self, samples: SampleSet) -> tuple[str, ...]:
        if not self._assumed.any():
            return ()
        return (exact_balance(self._members(samples, int(np.argmax(self._assumed)))),)

    def _members(self, samples: SampleSet, agent: int) -> str:
        parts = self._wiring.parts
        return samples.listed(np.flatnonzero(parts == parts[agent]).tolist())
