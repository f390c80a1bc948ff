"""Operating conditions, each with its own agents. Agents that are the same are measured once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from fmu_tools.arrays import Floats, Ints
from passivenet_fmi.model.agents import SampledAgent
from passivenet_fmi.model.changes import Spread
from passivenet_fmi.model.compensation import Compensation, OutputFeedback
from passivenet_fmi.model.conditions import Condition, Layout
from passivenet_fmi.model.goal import Goal
from passivenet_fmi.model.network import Network
from passivenet_fmi.model.ports import packed
from passivenet_fmi.model.script import Values
from passivenet_fmi.model.setpoints import Ramp
from passivenet_fmi.plant.prepared import Prepared
from passivenet_fmi.plant.variants import nominal_value, varied
from passivenet_fmi.study.session import Session
from passivenet_fmi.synthesis.cases import Task
from passivenet_fmi.synthesis.lab import Lab
from passivenet_fmi.synthesis.passivation.feedback_lab import FeedbackLab
from passivenet_fmi.synthesis.problem import Problem


class Roster:
    """`conditions` on the surveyed agents of a `session`.

    `passing` says that the set points stand still by the end of the script. Agents that come to
    rest cannot follow a ramp, so its states then count with the set points held where they are.
    """

    def __init__(
        self,
        session: Session,
        network: Network,
        goal: Goal,
        conditions: Sequence[Condition],
        *,
        passing: bool,
    ) -> None:
        self._session, self._network, self._goal = session, network, goal
        self.conditions, self._passing = conditions, passing
        responses = session.prober.responses
        follows = [a in responses and not responses[a].ignores_input for a in self._everyone]
        self._rests = np.array([f and responses[a].stable for a, f in enumerate(follows)], bool)
        self._ramps = np.array(follows) & ~self._rests
        runs_away = any(response.runs_away for response in responses.values())
        has_tables = any(isinstance(agent, SampledAgent) for agent in network.agents)
        self.could_travel = (
            not (goal.moving or runs_away or has_tables or self._rests.any()) and self._ramps.any()
        )
        self._rates = {agent: ramp.rate for agent, ramp in conditions[0].ramps.items()}
        self._variants: dict[object, Prepared] = {}
        self._lineups: dict[object, list[Prepared]] = {}

    @property
    def _everyone(self) -> range:
        return range(self._network.wiring.agent_count)

    def drawn(self, spreads: Mapping[str, Spread], draws: Floats) -> "Roster":
        """These conditions for each fleet. `draws` are in ±1, by fleet, agent and parameter."""
        conditions = []
        for fleet in draws:
            made: dict[int, Values] = {}
            for condition in self.conditions:
                if id(condition.values) not in made:
                    made[id(condition.values)] = self._draw(condition, spreads, fleet)
                name = f"{condition.name}, in a drawn fleet"
                conditions.append(replace(condition, name=name, values=made[id(condition.values)]))
        return Roster(self._session, self._network, self._goal, conditions, passing=self._passing)

    def _draw(self, condition: Condition, spreads: Mapping[str, Spread], fleet: Floats) -> Values:
        values = dict(condition.values)
        for agent, prepared in enumerate(self._lineup(condition, False)):
            for (name, spread), draw in zip(spreads.items(), fleet[agent].tolist(), strict=True):
                if (nominal := nominal_value(prepared, name)) is not None:
                    values[agent] = {**values.get(agent, {}), name: spread.about(nominal, draw)}
        return values

    def layout(self, k: int) -> Layout:
        return self.conditions[k].layout(self._network.wiring)

    def travels(self, layout: Layout) -> bool:
        """An agent that comes to rest holds the others there too."""
        agents = layout.agents
        return (
            self._goal.moving and not self._rests[agents].any() and bool(self._ramps[agents].any())
        )

    def objection(self, k: int) -> str | None:
        """Why no steady state can meet the goal, if a set point runs away from agents that rest."""
        layout = self.layout(k)
        agents = self._agents(k, layout)
        moving = [agent.name for agent in agents if agent.ramp and agent.ramp.moves]
        if not moving or self.travels(layout):
            return None
        resting = [agents[i].name for i in np.flatnonzero(self._rests[layout.agents])]
        cause = (
            f"agent {resting[0]!r} comes to rest under any input"
            if resting
            else "no input moves the others"
        )
        return (
            f"No gain meets the goal: the set point {moving[0]!r} moves on for ever, and {cause}, "
            "so the error would have to grow. End the ramp with an event, or couple outputs that "
            "travel, such as positions."
        )

    def problem(self, k: int, layout: Layout | None = None) -> Problem:
        goal, layout = self._goal, layout or self.layout(k)
        agents = self._agents(k, layout) if layout.wiring.ports > 1 else []
        ends = [(port.low, port.high) for agent in agents for port in agent.adapters]
        return Problem(
            layout.wiring,
            self._network.controller,
            goal.epsilon,
            norm=goal.norm,
            travels=self.travels(layout),
            leaders={i: agent.ramp for i, agent in enumerate(agents) if agent.ramp},
            limited=bool(np.isfinite(ends).any()),
        )

    def session(self, k: int) -> Session:
        """The condition's agents alone, in its own order."""
        layout, whole = self.layout(k), self._session
        agents, travels = self._agents(k, layout), self.travels(layout)
        if not travels and agents == whole.prober.fleet.agents:
            return whole
        return whole.of(agents, layout.agents, rates=travels)

    def tasks(self, compensation: Compensation) -> "Tasks":
        return Tasks(self, self._session, compensation.feedback)

    def lineup(self, k: int, layout: Layout) -> list[Prepared]:
        """All agents of the network, as they are in this condition."""
        return self._lineup(self.conditions[k], self.travels(layout))

    def _agents(self, k: int, layout: Layout) -> list[Prepared]:
        lineup = self.lineup(k, layout)
        return [lineup[agent] for agent in layout.agents.tolist()]

    def _lineup(self, condition: Condition, travels: bool) -> list[Prepared]:
        if (key := (id(condition.values), id(condition.ramps), travels)) not in self._lineups:
            self._lineups[key] = agents = list(self._session.prober.fleet.agents)
            others = {agent: varied(agents[agent], own) for agent, own in condition.values.items()}
            for agent, (level, rate) in condition.ramps.items():
                is_own = condition.kind == "case" and rate != self._rates[agent]
                stands = self._passing and not (travels or is_own)
                # Each condition starts afresh, where the set points did.
                start = np.subtract(level, np.multiply(travels, condition.travelled))
                rates = np.zeros_like(rate) if stands else np.array(rate)
                ramp = Ramp(*(packed(np.ravel(values).tolist()) for values in (start, rates)))
                others[agent] = replace(agents[agent], ramp=ramp)
            for agent, other in others.items():
                if other.identity != agents[agent].identity:
                    agents[agent] = self._variants.setdefault((agent, other.identity), other)
        return self._lineups[key]


class Tasks:
    """A roster's conditions as tasks on one pool of all their agents."""

    def __init__(self, roster: Roster, session: Session, feedback: OutputFeedback | None) -> None:
        self._roster, self._session, self._feedback = roster, session, feedback
        self._places: dict[int, Ints] = {}
        self._pool: dict[Prepared, int] = {}
        self._rows: list[int] = []
        for k in range(len(roster.conditions)):
            if id(lineup := roster.lineup(k, roster.layout(k))) not in self._places:
                self._rows += [row for row, agent in enumerate(lineup) if agent not in self._pool]
                places = [self._pool.setdefault(agent, len(self._pool)) for agent in lineup]
                self._places[id(lineup)] = np.array(places)
        self._lab = cache(self._open_lab)

    def __call__(self, k: int) -> Task:
        layout = self._roster.layout(k)
        problem = self._roster.problem(k, layout)
        members = self._places[id(self._roster.lineup(k, layout))][layout.agents]
        return Task(problem, self._lab(problem.travels), members, layout.edges)

    @cached_property
    def _pooled(self) -> Session:
        return self._session.of(list(self._pool), np.array(self._rows))

    def _open_lab(self, travels: bool) -> Lab:
        lab = self._pooled.lab.for_rates() if travels else self._pooled.lab
        if self._feedback is None:
            return lab
        feedback = self._feedback.of(np.array(self._rows))
        return FeedbackLab(lab, feedback, {}, [[] for _ in self._rows])
