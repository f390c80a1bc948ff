"""The law of an edge, from its error to its flow. The master and the analysis both use this one."""

from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.model.compensation import EdgeFilter, Washout
from passivenet_fmi.model.controllers import Controller, Proportional

# Near the cube root of the rounding unit, where a central difference is most accurate.
_NUDGE = 1e-5
_NEWTON_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class EdgeLaw:
    """flow = gain·controller(argument), where argument = error − sigma·(flow − smoothed).

    `smoothed` follows the flow at the washout's pole, and the flow then passes through the filter.
    The equations are written in terms of the argument, since they then have no algebraic loop. A
    *point* has a column for each edge, and these rows: the controller's states, `smoothed` if
    there is a washout, the filter's state if there is one, and the argument.
    """

    controller: Controller
    washout: Washout | None = None
    filter: EdgeFilter | None = None

    @property
    def state_count(self) -> int:
        return self.controller.state_count + (self.washout is not None) + (self.filter is not None)

    @property
    def is_proportional(self) -> bool:
        return type(self.controller) is Proportional and not self.state_count

    def start(self, errors: Floats) -> Floats:
        """The point at time zero, with a first guess of the argument."""
        point = np.zeros((self.state_count + 1, len(errors)))
        point[-1] = errors if self.washout is None else 0.0
        return point

    def evaluate(self, point: Floats, gains: Floats) -> Floats:
        """The rates of the states, then the flow, then the error that leads to this argument."""
        own, argument = point[: self.controller.state_count], point[-1]
        rates, error = [self.controller.rate(own, argument)], argument
        flow = gains * self.controller.output(own, argument)
        if self.washout is not None:
            washed = flow - point[len(own)]
            rates.append(self.washout.pole * washed)
            error = argument + self.washout.sigma * washed
        if self.filter is not None:
            rates.append((flow - point[-2]) / self.filter.lag)
            flow = point[-2] + self.filter.lead * rates[-1]
        return np.vstack([*rates, flow, error])

    def jacobian(self, point: Floats, gains: Floats, scale: float) -> Floats:
        """For each edge, the derivatives of `evaluate` by the point. `scale` is a typical error."""
        columns = []
        for row, values in enumerate(point):
            nudge = np.zeros_like(point)
            nudge[row] = _NUDGE * (np.abs(values) + scale)
            rise = self.evaluate(point + nudge, gains) - self.evaluate(point - nudge, gains)
            columns.append(rise / (2 * nudge[row]))
        return np.array(columns).transpose(2, 1, 0)

    def linearised(self, errors: Floats, gains: Floats) -> Floats:
        """For each edge at rest, the matrix [[a, b], [c, d]] from its error to its flow."""
        point, scale = self.start(errors), float(np.abs(errors).max()) or 1.0
        point[-1] = errors
        for _ in range(_NEWTON_ROUNDS if self.state_count else 0):
            # An integrator's state is free, and the pseudo-inverse leaves it where it is.
            inverse = np.linalg.pinv(self.jacobian(point, gains, scale)[:, :-2, :-1])
            move = np.einsum("eij,je->ie", inverse, self.evaluate(point, gains)[:-2])
            point[:-1] -= move
            if np.abs(move).max() <= _NUDGE * np.abs(point[:-1]).max():
                break
        jacobian = self.jacobian(point, gains, scale)
        # The last row says how the error moves; solve it for the argument, and put that in.
        error = jacobian[:, -1:]
        argument = np.concatenate([-error[..., :-1], np.ones_like(error[..., -1:])], axis=2)
        by_state = np.pad(jacobian[:, :-1, :-1], ((0, 0), (0, 0), (0, 1)))
        return np.asarray(by_state + jacobian[:, :-1, -1:] * argument / error[..., -1:])
