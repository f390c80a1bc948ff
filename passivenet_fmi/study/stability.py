"""What the studies of a plain and of a deployed loop have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fmu_tools.arrays import Floats
from passivenet_fmi import progress
from passivenet_fmi.analysis.dynamics import Findings, LinearModel, LocalDynamics
from passivenet_fmi.analysis.passivity.findings import shortage_warnings
from passivenet_fmi.analysis.sampled.identified import IdentifiedLoop
from passivenet_fmi.cosim.checking import Checked
from passivenet_fmi.cosim.limits import Confirmed
from passivenet_fmi.cosim.loop import ClosedLoop
from passivenet_fmi.cosim.response import Response, by_signal, column
from passivenet_fmi.cosim.sampled import Timing
from passivenet_fmi.cosim.sensitivity import Sensitivities
from passivenet_fmi.cosim.settling import expected_duration
from passivenet_fmi.cosim.trials import Expected
from passivenet_fmi.model.goal import Goal
from passivenet_fmi.model.interconnection import Interconnection
from passivenet_fmi.model.script import Script
from passivenet_fmi.probing.linear.measure import measure_dynamics
from passivenet_fmi.study.checking import Start, check_plain, check_script
from passivenet_fmi.study.session import Session
from passivenet_fmi.synthesis.design import Design
from passivenet_fmi.synthesis.operating_points import operating_points

# The dynamics of an agent that no input moves.
_UNMOVED = LocalDynamics(Findings(0, 0, None, None, (0.0, 0.0), ""), LinearModel((), ()))
# An agent's model is compared with its survey at these shares of its time scale, with this room.
_REACTION_TIMES, _REACTION_ROOM = (1 / 16, 1 / 4, 1.0), 4.0


@dataclass(eq=False)
class Stability:
    """What has been found so far. It is filled in as the study goes, so a stopped job keeps it."""

    design: Design
    checked: Checked | None = None
    dynamics: dict[int, LocalDynamics] = field(default_factory=dict)
    period: float | None = None
    delayed_period: float | None = None
    ticks: int | None = None
    margins: tuple[float, float] | None = None
    filters_tried: int = 0
    warnings: list[str] = field(default_factory=list)


class LoopUnderTest(NamedTuple):
    """A design with gains, on its running agents."""

    session: Session
    network: Interconnection
    goal: Goal
    found: Stability
    travels: bool = False

    @property
    def responses(self) -> list[Response]:
        return [response for _, response in sorted(self.session.prober.responses.items())]

    def outputs(self, field: str) -> Floats:
        """A level from each agent's survey, with a row for each where there are several ports."""
        return column(by_signal(self.responses), field).reshape(self.network.wiring.offsets.shape)

    @property
    def interconnection(self) -> Interconnection:
        network = self.network
        return Interconnection(network.wiring, network.controller, self.found.design.compensation)

    @property
    def gains(self) -> Floats:
        assert self.found.design.gains is not None
        return self.found.design.gains

    def start(self, interconnection: Interconnection, period: float | None = None) -> Start:
        responses = self.responses
        return partial(
            ClosedLoop,
            responses=responses,
            interconnection=interconnection,
            gains=self.gains,
            duration=expected_duration(responses),
            period=period,
            moving=self.goal.moving,
        )

    def expected(self, identified: IdentifiedLoop | None) -> Expected:
        if identified is None:
            return Expected()
        surveyed, scales = (
            Sensitivities(self.responses),
            column(by_signal(self.responses), "time_scale"),
        )
        times = [share * scales for share in _REACTION_TIMES]
        ratios = [identified.step_responses(at) / surveyed.at(at) for at in times]
        reaction = _REACTION_ROOM * np.max(ratios, axis=0)
        damping = float(np.abs(identified.swings.real).min(initial=np.inf))
        return Expected(identified.fastest_crossover, reaction, damping)

    def check(
        self,
        keep: Callable[[Checked], None],
        identified: IdentifiedLoop | None = None,
        **trials: Any,
    ) -> list[Confirmed]:
        """Co-simulate the continuous loop from the agents' initial states."""
        progress.announce(f"Co-simulating {self.network.wiring.agent_count:,} agents")
        job = partial(check_plain, start=self.start(self.interconnection), goal=self.goal)
        return self.session.prober.fleet.together(
            partial(job, expected=self.expected(identified), **trials), keep
        )

    def play(self, script: Script) -> Checked:
        """Co-simulate the loop as it is deployed, through the script and on to rest."""
        progress.announce("Co-simulating the events and signals")
        deployment = self.found.design.deployment
        timing = Timing(deployment.period, deployment.delay) if deployment else None
        start = self.start(self.interconnection, timing.period if timing else None)
        job = partial(check_script, start=start, goal=self.goal, timing=timing, script=script)
        return self.session.prober.fleet.together(job, stop=script.end or None)

    def where_to_test(self, checked: Checked) -> tuple[Floats, Floats]:
        """The inputs and outputs at which the loop has settled, or else those at rest."""
        if (settling := checked.settling).failure is None:
            return settling.inputs, settling.outputs
        return np.zeros_like(settling.inputs), self.outputs("resting_output")

    def identify(self, inputs: Floats, outputs: Floats) -> IdentifiedLoop:
        """Test the agents about this steady state, unless their dynamics are given."""
        session, wiring, found = self.session, self.network.wiring, self.found
        if not found.dynamics:
            samples = () if self.travels else found.design.samples or session.lab.known()
            levels = self.outputs("start_output") if self.travels else outputs
            scales = self.goal.epsilon / wiring.port_scales
            points = operating_points(session.lab, inputs, levels, scales, samples)
            found.dynamics = measure_dynamics(session.prober, points, travels=self.travels)
            passivate = np.array([agent.passivate for agent in session.preparation.agents])
            found.warnings += shortage_warnings(
                wiring.names, found.dynamics, passivate, travels=self.travels
            )
        unmoved = {a: _UNMOVED for a, r in session.prober.responses.items() if r.ignores_input}
        dynamics = found.dynamics | unmoved
        return IdentifiedLoop(
            dynamics, self.interconnection, self.gains, wiring.edge_errors(outputs)
        )
