"""Which gains a search tries to prove: the least that work, or the user's."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.analysis.ports.certificate import PortCertificate, Proof
from passivenet_fmi.analysis.ports.network import PortNetwork
from passivenet_fmi.synthesis.per_edge import leanest_shape, leanest_within
from passivenet_fmi.synthesis.ports.diagnosis import NO_LEAST_GAIN
from passivenet_fmi.synthesis.ports.prediction import Prediction, State
from passivenet_fmi.synthesis.problem import LEAST_ROOM

# Where samples stay coarse, these multiples of the predicted least gain are tried in turn.
MARKUPS = (1.1, 1.25, 1.6, 2.5, 5.0, 15.0, 100.0, 1e3, 1e4, 1e6)
# Where experiments stop helping, the aim leaves this many times the room that the proof took, up
# to a share of epsilon.
CONCESSION = 1.2
MOST_ROOM = 0.9


class Proven(NamedTuple):
    state: State
    proof: Proof


class GivenGains:
    method = "fixed"
    unproven = "These gains are not proven to meet the goal."
    remarks: tuple[str, ...] = ()

    def __init__(self, gains: Floats, epsilon: float, tolerance: float) -> None:
        self.given, self._epsilon, self._tolerance = gains, epsilon, tolerance

    def aim(self, prediction: Prediction) -> State:
        return prediction.solve(self.given)

    def room(self, state: State) -> float:
        """How far the bound may exceed the predicted error."""
        left = self._epsilon - state.error
        if left <= 0:
            return self._tolerance * state.error
        return min(self._tolerance * self._epsilon, left)

    def attempt(self, _: Prediction, certificate: PortCertificate, state: State) -> Proven | None:
        return _within(certificate, state, state.error + self.room(state))

    def concede(self, state: State, certificate: PortCertificate) -> bool:
        return False

    def last_resort(
        self, _: Prediction, __: PortCertificate, state: State, proof: Proof
    ) -> Proven | None:
        return None if proof.bound is None else Proven(state, proof)

    def excess(self, gains: Floats) -> float:
        return 1.0


class LeastGain:
    """Gains are a scale times a shape whose largest entry is one.

    `least` is the scale at which the prediction just meets the goal, or zero if any does.
    """

    method = "certified"
    unproven = "No gain is proven."
    given = None

    def __init__(
        self, network: PortNetwork, epsilon: float, tolerance: float, per_edge: bool
    ) -> None:
        self._epsilon, self._tolerance, self._per_edge = epsilon, tolerance, per_edge
        self._shape = np.ones(network.wiring.edge_count)
        self.least = self._conceded = 0.0

    @property
    def remarks(self) -> tuple[str, ...]:
        return () if self.least else (NO_LEAST_GAIN,)

    def aim(self, prediction: Prediction) -> State | None:
        """The state at the gains to be proven. None where no gain suffices."""
        start = self.least if 0 < self.least < math.inf else prediction.small_gain
        self.least = prediction.least_scale(self._shape, start)
        if self.least == math.inf:
            return None
        if self._per_edge and self.least:
            self._reshape(prediction)
        first = (1 + self._tolerance) * self.least or prediction.small_gain
        state = prediction.solve(first * self._shape)
        wanted = self._epsilon - max(LEAST_ROOM * self._epsilon, self._conceded)
        if state.error > wanted:
            scale = prediction.least_scale(self._shape, first, wanted)
            if first < scale < math.inf:
                return prediction.solve(scale * self._shape)
        return state

    def room(self, state: State) -> float:
        left = max(self._epsilon - state.error, LEAST_ROOM * self._epsilon / 10)
        return min(left, self._tolerance * self._epsilon) if self.least else left / 2

    def concede(self, state: State, certificate: PortCertificate) -> bool:
        """Aim at a gain that leaves the room which the proof now takes, if there is a proof."""
        bound = certificate.prove(state.gains, state.guess).bound
        if bound is not None:
            self._conceded = min(CONCESSION * (bound - state.error), MOST_ROOM * self._epsilon)
        return bound is not None

    def attempt(
        self, prediction: Prediction, certificate: PortCertificate, state: State
    ) -> Proven | None:
        proven = _within(certificate, state, self._epsilon)
        reuse = not self._conceded
        return proven and self._lowered(prediction, certificate, proven, self.least, reuse=reuse)

    def last_resort(
        self, prediction: Prediction, certificate: PortCertificate, state: State, proof: Proof
    ) -> Proven | None:
        """The least gain that the samples prove as they are. `proof` is the one at `state`."""
        if proof.bound is not None and proof.bound <= self._epsilon:
            return self.attempt(prediction, certificate, state)
        failed = start = float(state.gains.max())
        # Whether the samples can be balanced does not depend on the gain.
        for markup in () if len(proof.unproven) else MARKUPS:
            higher = prediction.solve(markup * start * self._shape)
            if proven := _within(certificate, higher, self._epsilon):
                return self._lowered(prediction, certificate, proven, failed, reuse=False)
            failed = markup * start
        return None

    def excess(self, gains: Floats) -> float:
        return float(gains.max()) / self.least if self.least else 1.0

    def _lowered(
        self,
        prediction: Prediction,
        certificate: PortCertificate,
        proven: Proven,
        failed: float,
        *,
        reuse: bool,
    ) -> Proven:
        """Bisect down towards the scale that `failed`, with new weights or with the same."""
        close = 1.002 if reuse else 1.02
        while failed and (scale := float(proven.state.gains.max())) > close * failed:
            middle = math.sqrt(scale * failed)
            state = prediction.solve(middle * self._shape)
            lower = _within(certificate, state, self._epsilon, proven.proof if reuse else None)
            proven, failed = (lower, failed) if lower else (proven, middle)
        return proven

    def _reshape(self, prediction: Prediction) -> None:
        """A new shape moves the operating points, so it must save more than the proof costs."""
        surrogate = cast(Any, prediction)
        if prediction.network.norm == "max":
            tighter = self._epsilon / (1 + self._tolerance)
            gains = leanest_within(surrogate, self.least * self._shape, tighter)
            shape = gains / gains.max()
            least = prediction.least_scale(shape, float(gains.max()))
        else:
            shape, least = leanest_shape(surrogate, self._shape, self.least)
        saving = 1 - least * np.linalg.norm(shape) / (self.least * np.linalg.norm(self._shape))
        if least > 0 and saving > self._tolerance / 5:
            self._shape, self.least = shape, least


def _within(
    certificate: PortCertificate, state: State, limit: float, earlier: Proof | None = None
) -> Proven | None:
    mixtures = None if earlier is None else earlier.mixtures
    proof = certificate.prove(state.gains, state.guess, mixtures, give_up_above=limit)
    return Proven(state, proof) if proof.bound is not None and proof.bound <= limit else None
