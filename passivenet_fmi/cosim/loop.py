"""A network that has been started, with its master and the time scales that bound its steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi.cosim.coupling import NetworkCoupling
from passivenet_fmi.cosim.driver import Algorithm, Event, Observer, Paced, integrate
from passivenet_fmi.cosim.implicit import LinearlyImplicit
from passivenet_fmi.cosim.observers import Rows
from passivenet_fmi.cosim.response import GRID, SUBSTEP_BUDGET, Response, by_signal, column
from passivenet_fmi.cosim.sampled import Sampled, Timing
from passivenet_fmi.cosim.scripted import ScriptedPlant
from passivenet_fmi.cosim.sensitivity import Sensitivities
from passivenet_fmi.cosim.state import SharedClock
from passivenet_fmi.cosim.step_size import Accuracy, StepSize
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.sampled_law import SampledLaw
from passivenet_fmi.model.wiring import Wiring
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.plant.views import SignalPlant

# Nothing is known of the agents' own motion at the start, so the first step is at most 15 µs.
_FIRST_STEP = 2.0**-16
# As shares of the loop's quickest time scale: the first step, and a constant step that resolves it.
_FIRST_SHARE, _CONSTANT_SHARE = 1 / 256, 1 / 32
# A response that grows by more than this when the time doubles is nearer to t² than to t. The
# share of such a loop's time scale gives it some 25 steps to a period.
_LIKE_A_MASS, _RINGING_SHARE = 2**1.5, 1 / 8
# Above this loop gain within one step, the common level is lost to rounding.
_MAX_STIFFNESS = 1e11
# Feedback turns a range of noise in the outputs into up to this many times as much.
NOISE_GAIN = 4.0
# An input's first move may be this many times the step that it was tested with.
FIRST_STRIDE = 10.0
# A constant step that is ours to choose meets delays that are tenths or quarters of a period.
_PARTS_OF_A_PERIOD = 20


class ClosedLoop:
    """Starts the agents under these gains. Each `run` goes on from where the last one ended.

    `duration` is about how long the loop will run; it limits how finely agents that need a
    constant step are stepped. Such a step is made to divide the `period`, if there is one. Of a
    `moving` formation, only the outputs' differences have to come to rest.

    From here on each port counts as an agent, and `layout` says whose it is. Outputs are
    multiplied by `scales` and inputs divided by them, so that all ports have their edge's gain
    and their errors count alike.
    """

    def __init__(
        self,
        plant: Plant,
        responses: Sequence[Response],
        interconnection: Interconnection,
        gains: Floats,
        *,
        duration: float,
        period: float | None = None,
        moving: bool = False,
    ) -> None:
        whole, self.layout = interconnection.wiring, plant.limits.layout
        self.scales = np.tile(whole.port_scales, whole.agent_count)
        self.scripted = plant if isinstance(plant, ScriptedPlant) else None
        if whole.ports > 1:
            plant, gains = SignalPlant(plant, self.scales), self.layout.spread(gains)
            responses = [response.scaled(whole.port_scales.tolist()) for response in responses]
            wiring = replace(whole.signals, offsets=whole.offsets.ravel() * self.scales)
            interconnection = replace(interconnection, wiring=wiring)
        self.sensitivities = Sensitivities(responses)
        limits, responses = plant.limits, by_signal(responses)
        self.plant, self.responses, self.wiring = plant, responses, interconnection.wiring
        self.noise = NOISE_GAIN * float(self.sensitivities.noise.max())

        self.max_steps = column(responses, "safe_step")
        crossovers = self.sensitivities.crossover(2 * self.wiring.weighted_degrees(gains))
        crossover = crossovers.min()
        pace = 2.0 ** np.floor(np.log2(max(_CONSTANT_SHARE * crossover, duration / SUBSTEP_BUDGET)))
        adjustable = limits.constant_step & (column(responses, "rigid") == 0)
        self.max_steps[adjustable] = np.minimum(self.max_steps[adjustable], pace)
        if period is not None:
            parts = _PARTS_OF_A_PERIOD * np.ceil(period / _PARTS_OF_A_PERIOD / self.max_steps)
            self.max_steps[adjustable] = period / parts[adjustable]
        self.constant_step = float(self.max_steps[limits.constant_step].max(initial=0.0))

        inputs = np.clip(0.0, limits.input_low, limits.input_high)
        self.state = SharedClock(plant, inputs, self.max_steps)
        self.state.tick = self._divided(self.state.tick, crossovers)
        self.coupling = NetworkCoupling(
            interconnection, limits, gains, self.state.outputs, whole.ports
        )
        # Short steps keep the first inputs from doing harm, except through feedthrough.
        direct = self.sensitivities.feedthrough
        stride = np.where(direct, FIRST_STRIDE * column(responses, "input_step"), np.inf)
        self.master = LinearlyImplicit(
            self.coupling, self.sensitivities, stride=stride if direct.any() else None
        )
        self._interconnection = interconnection
        self.sampled: Sampled | None = None
        self.moving, self.live, self._gains = moving, np.ones(len(gains), dtype=bool), gains
        self.remaining = self.wiring
        self.state.frame = self._travel_taken_off if moving else None

    def rewire(self, offsets: Floats, cut: frozenset[int]) -> None:
        """Take another formation, without these edges. One that is joined again starts afresh."""
        offsets, ports = offsets.ravel() * self.scales, self.layout.ports
        cut = frozenset(ports * edge + port for edge in cut for port in range(ports))
        self.wiring = wiring = replace(self.wiring, offsets=offsets)
        self._interconnection = replace(self._interconnection, wiring=wiring)
        live = wiring.remaining(cut)
        for law in (self.coupling, self.sampled.law) if self.sampled else (self.coupling,):
            law.rewire(wiring, self._gains * live, live != self.live)
        self.live = live
        self.remaining = Wiring(wiring.names, wiring.tails[live], wiring.heads[live], offsets)
        if not self.moving:
            # Nothing is asked of an agent that has lost all its edges.
            joined = self.remaining.degrees > 0
            self.state.frame = None if joined.all() else joined.__mul__

    def unscaled(self, rows: Rows) -> Rows:
        """In the agents' own units. Recorded values, which follow the outputs, are left alone."""
        if self.layout.ports == 1:
            return rows
        scales = np.pad(
            self.scales, (0, rows.outputs.shape[1] - len(self.scales)), constant_values=1
        )
        return Rows(rows.times, rows.outputs / scales, rows.inputs * self.scales)

    def _travel_taken_off(self, outputs: Floats) -> Floats:
        return outputs - self.remaining.part_means(outputs)

    def errors_of(self, outputs: Floats) -> Floats:
        """Zero for the edges that are cut."""
        return self.wiring.edge_errors(outputs) * self.live

    def sample(self, timing: Timing) -> Sampled:
        """From now on the controllers are sampled. They keep their states."""
        self.unsample()
        gains, states = self.coupling.gains, self.coupling.edge_states.copy()
        law = SampledLaw(self._interconnection, gains, timing.period, states)
        self.sampled = Sampled(law, timing, self.plant.limits, self.state.inputs)
        return self.sampled

    def unsample(self) -> None:
        if self.sampled is not None:
            self.coupling.edge_states[:], self.sampled = self.sampled.law.states, None

    @property
    def asked(self) -> Floats:
        """The latest inputs, unscaled and before they were clipped. A set point is given none."""
        return self._unless_setpoint((self.sampled or self.coupling).asked)

    def _unless_setpoint(self, inputs: Floats) -> Floats:
        return np.where(self.plant.limits.setpoints, 0.0, inputs * self.scales)

    @property
    def first_inputs(self) -> Floats:
        """What continuous controllers ask for at time zero. Zeros where feedthrough decides it."""
        if self.sensitivities.feedthrough.any():
            return np.zeros(self.wiring.agent_count)
        law = SampledLaw(self._interconnection, self.coupling.gains, float(GRID[0]))
        return self._unless_setpoint(law.tick(self.state.outputs))

    @property
    def reading(self) -> tuple[float, Floats]:
        """A recent time, and the outputs that tell the edge errors best at that time.

        Under high gain the master's local error lands on the outputs. It hardly touches those that
        the law was solved for, in mid-step.
        """
        if self.sampled is not None or not (steps := self.master.sensitivities.steps):
            return self.state.time, self.state.outputs
        return self.state.time - float(steps[-1].h) / 2, steps[-1].seen

    def step_warnings(self, timing: Timing | None) -> list[str]:
        """Say if an agent's constant step keeps it from being read and driven on time."""
        if timing is None:
            return []
        steps = np.where(self.plant.limits.constant_step, self.max_steps, np.nan)
        counts = np.array(timing[:2])[:, np.newaxis] / steps
        off = (np.abs(counts - np.rint(counts)) * steps > 0.01 * timing.period).any(axis=0)
        return [
            f"Agent {self.wiring.names[agent]!r} moves in constant steps of {steps[agent]:.3g} s, "
            "which do not divide the period and the delay. It is read and driven at the nearest "
            "of its steps, so the times are right only to half of one."
            for agent in np.flatnonzero(off)[:1]
        ]

    def _divided(self, tick: float, crossovers: Floats) -> float:
        """The part of a constant step that resolves the other agents' ringing under feedback.

        The master holds a lag at any step, but not an agent that begins to move as a mass does.
        Those with the constant step then move whenever one is due.
        """
        times = np.minimum(crossovers, GRID[-1])
        rings = self.sensitivities.at(times) > _LIKE_A_MASS * self.sensitivities.at(times / 2)
        own = np.where(self.plant.limits.constant_step, self.max_steps, 0.0)
        wanted = np.maximum(_RINGING_SHARE * times, own)[rings].min(initial=math.inf)
        return tick / 2.0 ** math.floor(math.log2(max(tick / wanted, 1.0)))

    @property
    def edge_errors(self) -> Floats:
        return self.errors_of(self.state.outputs)

    @property
    def time_scales(self) -> Floats:
        """How quickly each agent moves under the present gains."""
        crossover = self.sensitivities.crossover(self.coupling.local_gains)
        return np.minimum(crossover, column(self.responses, "time_scale"))

    @property
    def quickest(self) -> float:
        return float(self.time_scales.min())

    def run_sampled(
        self,
        observers: Sequence[Observer],
        events: Sequence[Event] = (),
        until: float = math.inf,
        *,
        pace: Callable[[float], float] | None = None,
    ) -> None:
        assert self.sampled is not None
        algorithm: Algorithm = Paced(self.sampled, pace) if pace else self.sampled
        integrate(self.plant, algorithm, events, observers, state=self.state, until=until)

    def run(
        self,
        accuracy: Accuracy,
        observers: Sequence[Observer],
        events: Sequence[Event] = (),
        *,
        until: float = math.inf,
        longest: float = math.inf,
        pace: Callable[[float], float] | None = None,
    ) -> None:
        stiff = self.sensitivities.crossover(self.coupling.local_gains / _MAX_STIFFNESS)
        longest = min(longest, column(self.responses, "longest_step").min(), stiff.min())
        first = _FIRST_SHARE * self.quickest
        shortest = min(first, _FIRST_STEP) / 64
        self.master.step_size = StepSize(
            accuracy,
            first=first if self.state.steps else min(first, _FIRST_STEP),
            shortest=shortest,
            longest=float(longest),
        )
        algorithm: Algorithm = Paced(self.master, pace) if pace else self.master
        integrate(self.plant, algorithm, events, observers, state=self.state, until=until)
