"""An affine model of each agent near where it is expected to rest. No proof rests on it.

The fit is in Minty's coordinates, y + u and y − u with the ports scaled to the agent's slopes.
There a monotone map is one that stretches no distance, whether it is flat or vertical.
"""

from dataclasses import dataclass

import numpy as np

from fmu_tools.arrays import Bools, Floats
from passivenet_fmi.analysis import ragged
from passivenet_fmi.analysis.ports.boxes import PortBoxes

# A model's slope stays within this factor of the agent's typical one, in every direction.
_SLOPE_RANGE = 1e4
# Each port's typical slope is drawn towards that of all ports with this weight.
_POOLING = 0.2
# A hinted resting output counts as a sample that is uncertain by this share of the samples' span.
_HINT_DOUBT = 0.1
# Each sweep of the equilibration halves the logarithm of what is left.
_SWEEPS = 5


@dataclass(frozen=True, eq=False)
class LocalModels:
    """u = `u` + `slope`·(y − `y`), in scaled coordinates, with a row for each agent.

    `typical` is a positive du/dy for each port, over all samples. `du` and `dy` are the uncertainty
    of the samples nearby.
    """

    u: Floats
    y: Floats
    slope: Floats
    typical: Floats
    du: Floats
    dy: Floats

    def inputs(self, outputs: Floats) -> Floats:
        return self.u + apply(self.slope, outputs - self.y)


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("ijk,ik->ij", matrices, vectors))


class Fitter:
    """Takes scaled samples and hints. Hints may be NaN."""

    def __init__(self, boxes: PortBoxes, resting: Floats, slope: Floats) -> None:
        count, ports = resting.shape
        hinted = np.asarray(np.isfinite(slope).all(axis=(1, 2)))
        slope = np.where(hinted[:, None, None], slope, np.eye(ports))
        rests = np.isfinite(resting).all(axis=1)
        # Agents with neither samples nor hints are leaders, whose model is never read.
        added = np.flatnonzero(rests | (boxes.counts == 0))
        nothing = np.zeros((len(added), ports))
        self._measured = np.arange(len(boxes.agent) + len(added)) < len(boxes.agent)
        self._points = PortBoxes(
            count,
            np.concatenate([boxes.agent, added]),
            np.vstack([boxes.u, nothing]),
            np.vstack([boxes.y, np.nan_to_num(resting[added])]),
            np.vstack([boxes.du, nothing]),
            np.vstack([boxes.dy, nothing]),
        )
        sizes, shape = _equilibrated(slope)
        self._typical = self._typical_slopes(sizes, hinted)
        self._prior = _shortened(2 * np.linalg.pinv(np.eye(ports) + shape) - np.eye(ports))

    def fit(self, near: tuple[Floats, Floats] | None) -> LocalModels:
        """Weighted least squares, in which a sample's error grows as its squared distance from
        the inputs and outputs in `near`. The hint settles the directions that no samples span.
        """
        points, root = self._points, np.sqrt(self._typical)
        agent, identity = points.agent, np.eye(root.shape[1])
        u, y = points.u / root[agent], points.y * root[agent]
        noise = np.linalg.norm(points.du / root[agent] + points.dy * root[agent], axis=1)
        if near is None:
            centre = self._means(np.hstack([u, y]), np.ones(len(agent)))
        else:
            centre = np.hstack([near[0] / root, near[1] * root])
        distance = np.linalg.norm(np.hstack([u, y]) - centre[agent], axis=1)
        span = ragged.largest(points.count, agent, distance + noise, 0.0)
        span = np.where(span > 0, span, 1.0)[agent]
        doubt = (distance / span) ** 2 + noise / span + _HINT_DOUBT * ~self._measured
        weights = 1 / (doubt**2 + np.finfo(np.float64).eps ** 1.5)

        u_mean, y_mean = self._means(u, weights), self._means(y, weights)
        u, y = (u - u_mean[agent]) / span[:, None], (y - y_mean[agent]) / span[:, None]
        cause, effect = y + u, y - u
        weighted = weights[:, None, None] * cause[:, :, None]
        spread = points.sums(weighted * cause[:, None, :]) + identity
        joint = points.sums(weighted * effect[:, None, :]) + self._prior.swapaxes(1, 2)
        reflection = _shortened(np.asarray(np.linalg.solve(spread, joint), float).swapaxes(1, 2))
        slope = 2 * np.linalg.inv(identity + reflection) - identity
        return LocalModels(
            u_mean * root,
            y_mean / root,
            slope * root[:, :, None] * root[:, None, :],
            self._typical,
            self._means(points.du, weights),
            self._means(points.dy, weights),
        )

    def _means(self, values: Floats, weights: Floats) -> Floats:
        points = self._points
        return points.sums(weights[:, None] * values) / points.sums(weights)[:, None]

    def _typical_slopes(self, hints: Floats, hinted: Bools) -> Floats:
        """How far the inputs spread over how far the outputs do, or else the hint."""
        points = self._points
        ones = np.ones(len(points.agent))
        u, y = (
            self._means((values - self._means(values, ones)[points.agent]) ** 2 + doubt**2, ones)
            for values, doubt in ((points.u, points.du), (points.y, points.dy))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            start = np.where(hinted[:, None], hints, np.sqrt(u / y))
            start = np.where(np.isfinite(start) & (start > 0), start, 1.0)
            u, y = (
                each + _POOLING * each.mean(axis=1, keepdims=True)
                for each in (u / start, y * start)
            )
            factor = np.sqrt(u / y)
        return np.asarray(start * np.where(np.isfinite(factor) & (factor > 0), factor, 1.0))


def _equilibrated(slopes: Floats) -> tuple[Floats, Floats]:
    """A size for each port, and the slopes with rows of about one in those units (Ruiz).

    The diagonal alone would not do, since skew terms may far outweigh it.
    """
    sizes = np.einsum("ijj->ij", slopes)
    for _ in range(_SWEEPS):
        sizes = sizes * np.linalg.norm(slopes / np.sqrt(sizes[:, :, None] * sizes[:, None]), axis=2)
    return sizes, slopes / np.sqrt(sizes[:, :, None] * sizes[:, None])


def _shortened(reflections: Floats) -> Floats:
    """The nearest matrices that shorten every vector, which makes the model strictly monotone."""
    left, stretches, right = np.linalg.svd(reflections)
    return np.asarray(left * np.minimum(stretches, 1 - 2 / _SLOPE_RANGE)[:, None, :] @ right)
