"""Run measurements on the agents, once each: through the store, and once for identical agents."""

import copy
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fmu_tools.errors import FmuError
from passivenet_fmi import progress
from passivenet_fmi.cosim.response import Response, with_setpoints
from passivenet_fmi.plant.fleet import Fleet, SeparateJob
from passivenet_fmi.plant.interface import Plant
from passivenet_fmi.probing.store import Key, Store
from passivenet_fmi.probing.survey import survey_each

log = logging.getLogger(__name__)

# Raise this with any change that can change a measurement; stored ones are then not used.
PROBING_VERSION = 6
_RETRIES = 3

Payload = TypeVar("Payload")
Outcome = TypeVar("Outcome")
Job = Callable[[Plant, list[Response], list[Payload]], Iterator[Mapping[int, Outcome | FmuError]]]


class Prober:
    """Measures the agents numbered in `measurable`, once `survey` has found their `responses`.

    `measured` counts what was not stored. `fresh` forgets what was. Set points have responses too.
    """

    def __init__(
        self, fleet: Fleet, store: Store, measurable: Sequence[int], *, fresh: bool = False
    ) -> None:
        self.fleet, self.store, self.measurable, self._fresh = fleet, store, measurable, fresh
        self.keys: dict[int, str] = {}
        self.measured: dict[str, Counter[int]] = defaultdict(Counter)
        self.setbacks: dict[int, str] = {}
        self.responses: dict[int, Response] = {}
        self._forgotten: set[str] = set()

    def of(self, fleet: Fleet) -> "Prober":
        """A prober for a fleet that was made from this one's. It adds to the same counts."""
        prober = copy.copy(self)
        prober.fleet, prober.keys, prober.responses = fleet, {}, {}
        prober.measurable = [i for i, agent in enumerate(fleet.agents) if agent.spec is not None]
        return prober

    def survey(self) -> None:
        self.responses = self._survey(self.measurable)
        if inaccurate := [
            agent for agent in self.measurable if self.responses[agent].needs_model_exchange
        ]:
            self.fleet.use_model_exchange(inaccurate)
            self.responses |= self._survey(inaccurate)
        levels = {i: agent.ramp.level for i, agent in enumerate(self.fleet.agents) if agent.ramp}
        everyone = sorted(self.responses.keys() | levels.keys())
        self.responses = dict(zip(everyone, with_setpoints(self.responses, levels), strict=True))

    def _survey(self, agents: Sequence[int]) -> dict[int, Response]:
        self.keys |= {agent: f"{PROBING_VERSION}:{self.fleet.identity(agent)}" for agent in agents}
        if self._fresh:
            self.store.forget(new := {self.keys[agent] for agent in agents} - self._forgotten)
            self._forgotten |= new
        progress.announce(f"Finding the scales of {progress.agents(len(agents))}")
        outcomes = self._stored(
            "survey",
            dict.fromkeys(agents, _SurveyRequest()),
            lambda pending: self.fleet.apart(_survey, pending, "survey"),
            encode=Response.to_json,
            decode=Response.from_json,
            retry=_more_cautious,
        )
        return without_faults(outcomes)

    def each(
        self,
        job: Job[Payload, Outcome],
        payloads: Mapping[int, Payload],
        *,
        encode: Callable[[Outcome], Any],
        decode: Callable[[Any], Outcome],
        kind: str | None = None,
        retry: Callable[[int, Payload, FmuError], Payload | None] | None = None,
    ) -> dict[int, Outcome | FmuError]:
        """Run the generator `job(plant, responses, payloads)`, which yields outcomes by position.

        Payloads and encoded outcomes must be JSON. Each outcome is stored as soon as it comes,
        under `kind` or the job's name. After a fault, `retry` may give a gentler payload.
        """
        responses = self.responses
        separate: SeparateJob = partial(_with_responses, job)
        label = kind or job.__name__
        return self._stored(
            label,
            payloads,
            lambda pending: self.fleet.apart(
                separate, {agent: (responses[agent], pending[agent]) for agent in pending}, label
            ),
            encode=encode,
            decode=decode,
            retry=retry,
        )

    def _stored(
        self,
        kind: str,
        payloads: Mapping[int, Payload],
        run: Callable[[dict[int, Payload]], Iterator[dict[int, Any]]],
        *,
        encode: Callable[[Outcome], Any],
        decode: Callable[[Any], Outcome],
        retry: Callable[[int, Payload, FmuError], Payload | None] | None,
    ) -> dict[int, Outcome | FmuError]:
        keys = {i: Key(self.keys[i], kind, json.dumps(payload)) for i, payload in payloads.items()}
        found: dict[Key, Outcome | FmuError] = {
            key: decode(stored) for key, stored in self.store.get(set(keys.values())).items()
        }
        missing = [agent for agent, key in keys.items() if key not in found]
        spokesmen = {keys[agent]: agent for agent in reversed(missing)}
        pending = {agent: payloads[agent] for agent in sorted(spokesmen.values())}
        for retries_left in range(_RETRIES, -1, -1):
            gentler: dict[int, Payload] = {}
            for outcomes in run(pending) if pending else ():
                found |= {keys[agent]: outcome for agent, outcome in outcomes.items()}
                faults = {i: fault for i, fault in outcomes.items() if isinstance(fault, FmuError)}
                self.store.put({keys[i]: encode(outcomes[i]) for i in outcomes if i not in faults})
                for agent, fault in faults.items() if retry and retries_left else ():
                    assert retry is not None
                    # Each hang costs a whole timeout, so it gets one more try and no more.
                    if fault.hung and retries_left < _RETRIES:
                        continue
                    if (payload := retry(agent, pending[agent], fault)) is not None:
                        log.info("Backing off, after %s: %s", fault.place, fault.cause)
                        gentler[agent] = payload
                        self.setbacks.setdefault(int(self.fleet.rows[agent]), fault.cause)
            pending = dict(sorted(gentler.items()))
        self.measured[kind].update(self.fleet.rows[missing].tolist())
        return {agent: found[key] for agent, key in keys.items()}


def without_faults(outcomes: Mapping[int, Outcome | FmuError]) -> dict[int, Outcome]:
    """Return the outcomes, or raise the first agent's fault."""
    sound = {}
    for agent, outcome in sorted(outcomes.items()):
        if isinstance(outcome, FmuError):
            raise outcome
        sound[agent] = outcome
    return sound


class _SurveyRequest(NamedTuple):
    until: float = 1e12
    boldness: float = 1.0


def _more_cautious(_: int, request: _SurveyRequest, fault: FmuError) -> _SurveyRequest | None:
    """After a crash, try a smaller input step, and then stop short of the time of the crash."""
    if request.boldness == 1:
        return request._replace(boldness=1e-3, until=fault.time / 2 or request.until)
    return None


def _survey(plant: Plant, requests: list[_SurveyRequest]) -> Iterator[Mapping[int, Response]]:
    until, boldness = np.array(requests).T
    return survey_each(plant, until=until, boldness=boldness)


def _with_responses(
    job: Job[Payload, Outcome], plant: Plant, pairs: list[tuple[Response, Payload]]
) -> Iterator[Mapping[int, Outcome | FmuError]]:
    return job(plant, [pair[0] for pair in pairs], [pair[1] for pair in pairs])
