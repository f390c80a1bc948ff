"""The lab for agents with several ports."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from passivenet_fmi.probing.lab import StoredLab
from passivenet_fmi.probing.rates import rate_slope
from passivenet_fmi.synthesis.ports.lab import PortHints


class StoredPortLab(StoredLab):
    """A `PortLab`, on the same store."""

    @cached_property
    def hints(self) -> PortHints:  # type: ignore[override]
        slopes = self._hint("slope")
        ports, resting = slopes.shape[1], self._hint("resting_output")
        shapes = np.tile(np.eye(ports), (len(slopes), 1, 1))
        for agent, response in self._prober.responses.items():
            if response.stiffness:
                shapes[agent] = np.reshape(response.stiffness, (ports, ports))
            if self._rates:
                slopes[agent] = [rate_slope(port) for port in response.ports]
                resting[agent] = response.free_rates or 0.0
        roots = np.sqrt(slopes)
        setpoints = np.array([agent.ramp is not None for agent in self._agents])
        low, high = self._ranges
        return PortHints(resting, shapes * roots[:, :, None] * roots[:, None], low, high, setpoints)

    def measure(self, experiments: Mapping[int, Any]) -> dict[int, Any]:
        return self._run(experiments, {})
