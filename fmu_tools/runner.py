"""Run jobs on FMUs in supervised child processes, on this machine or on a cluster.

A job is sent to the child with cloudpickle and runs there beside its shard, so that no step
costs a round trip. Children last for the runner's life, unless they crash, hang or leak.
"""

import contextlib
import copy
import logging
import math
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, TypeVar

from fmu_tools.errors import FmuError, InputError, PassivenetError
from fmu_tools.processes.diagnosis import Job, diagnose
from fmu_tools.processes.link import Link, log_here
from fmu_tools.processes.place import ThisMachine, open_place
from fmu_tools.processes.protocols import ChildLost, Place
from fmu_tools.shard import InstanceSpec, Shard, ShardLost, with_timings

T = TypeVar("T")
P = TypeVar("P")

Watch = Callable[[], None]

DEFAULT_TIMEOUT = 120.0
# Not on every platform does Ctrl-C interrupt a wait that has no end.
_WATCH_SECONDS = 0.5

# From this many instances on, even the lightest FMUs keep more than one core busy.
_MANY = 600
_LARGEST_GROUP = 2500
_MOST_LOSSES = 3
_MOST_EARLY = 8
# Where many instances fail, it is the first that are reported.
_MOST_DIAGNOSED = 4

_log = logging.getLogger(__name__)


@dataclass
class _Group:
    """Indices into the specs, those with no outcome yet, and how often their child was lost."""

    members: list[int]
    losses: int = 0
    waiting: set[int] = field(init=False)

    def __post_init__(self) -> None:
        self.waiting = set(self.members)


class Runner:
    """A context manager. `timeout` is the longest that one call to an FMU may take, in seconds.

    `workers` is the number of cores to use. Without it, more than one is used only where the
    measured cost warrants it. `cluster` is the address of a Dask scheduler. A child imports the
    modules in `preload` while it waits for its first job. `warnings` collects what the children
    warned of, each once.
    """

    def __init__(
        self,
        workers: int | None = None,
        cluster: str | None = None,
        timeout: float | None = None,
        *,
        preload: Sequence[str] = (),
    ) -> None:
        if workers is not None and (workers < 1 or workers != int(workers)):
            raise InputError(
                f"it is {workers}", place="workers", remedy="Give a whole number, at least 1."
            )
        if timeout is not None and not timeout > 0:
            raise InputError(
                f"it is {timeout}", place="timeout", remedy="Give a positive number of seconds."
            )
        self.warnings: list[str] = []
        self._workers = workers
        self._cluster = cluster
        self._timeout = DEFAULT_TIMEOUT if timeout is None else timeout
        self._preload = tuple(preload)
        self._wide = workers is not None or cluster is not None
        self._place: Place | None = None
        self._said: set[str] = set()
        self._links: list[Link] = []
        self._idle: dict[bool, list[Link]] = {False: [], True: []}

    def __enter__(self) -> Self:
        # The children do their imports while this process does its own.
        wanted = 1 if self._cluster else min(self._workers or 1, ThisMachine().size, _MOST_EARLY)
        self._idle[False] = [self._open(remote=False) for _ in range(wanted)]
        return self

    def __exit__(self, *_: object) -> None:
        while self._links:
            self._discard(self._links[-1])
        self._idle = {False: [], True: []}
        if self._place is not None:
            self._place.close()
            self._place = None

    def run(
        self,
        job: Callable[[Shard, Callable[[Any], None]], T],
        specs: Sequence[InstanceSpec],
        on_message: Callable[[Any], None] | None = None,
        *,
        watch: Watch = lambda: None,
    ) -> T:
        """Return job(shard, emit), run beside one shard over all `specs`.

        emit(x) calls on_message(x) here. A crash, an exit or a hang raises FmuError. The job
        may then be run once more, unheard, to hear the FMU's log. `watch` is called twice a
        second or more, even while an FMU is busy; what it raises ends the job.
        """

        def repeat(logged: InstanceSpec) -> object:
            try:
                return self._run(job, [logged if s.name == logged.name else s for s in specs], None)
            except PassivenetError as error:
                return error

        try:
            return self._run(job, specs, on_message, watch)
        except FmuError as error:
            if culprit := next((spec for spec in specs if spec.name == error.agent), None):
                diagnose(error, culprit, repeat, self._alone)
            raise

    def each(
        self,
        job: Callable[[Shard, list[P]], Iterator[Mapping[int, object]]],
        specs: Sequence[InstanceSpec],
        payloads: Sequence[P],
        *,
        watch: Watch = lambda: None,
    ) -> Iterator[dict[int, object]]:
        """Run the generator job(shard, payloads) on groups of independent instances.

        The job yields {position in its group: outcome} as instances finish, and this yields
        {index in `specs`: outcome} at once. A crash, an exit or a hang gives {culprit: FmuError},
        and the group's unfinished instances run again. Every index is yielded exactly once, and
        those with an FmuError last. `watch` is as for `run`.
        """
        faults: dict[int, FmuError] = {}
        with contextlib.closing(self._each(job, specs, payloads, watch)) as batches:
            for outcomes in batches:
                faults |= {i: fault for i, fault in outcomes.items() if isinstance(fault, FmuError)}
                if sound := {i: outcome for i, outcome in outcomes.items() if i not in faults}:
                    yield sound
        for index in sorted(faults)[:_MOST_DIAGNOSED]:
            repeat = partial(self._alone, job, payload=payloads[index])
            diagnose(faults[index], specs[index], repeat, self._alone)
        if faults:
            yield {**faults}

    def with_timings(self, specs: Sequence[InstanceSpec]) -> list[InstanceSpec]:
        """Return the specs with the timings that a shard would otherwise find for itself."""

        def find(groups: list[list[InstanceSpec]]) -> list[Any]:
            job, firsts = partial(_find_timings, self._timeout), [alike[0] for alike in groups]
            found: dict[int, object] = {}
            for outcomes in self._each(
                job, firsts, [alike[:1] + alike[1:][-1:] for alike in groups]
            ):
                found |= outcomes
            return [found[index] for index in range(len(groups))]

        return with_timings(specs, find)

    def _alone(self, job: Job, spec: InstanceSpec, payload: object) -> object:
        try:
            (outcomes,) = self._each(job, [spec], [payload])
        except PassivenetError as error:
            return error
        return outcomes[0]

    def _run(
        self,
        job: Callable[[Shard, Callable[[Any], None]], T],
        specs: Sequence[InstanceSpec],
        on_message: Callable[[Any], None] | None,
        watch: Watch = lambda: None,
    ) -> T:
        results: list[T] = []

        def hear(emitted: tuple[str, Any]) -> None:
            if emitted[0] == "result":
                results.append(emitted[1])
            elif on_message is not None:
                on_message(emitted[1])

        link = self._take(remote=False)
        try:
            link.ask(_run_whole, job, list(specs), self._workers, self._cluster)
            report = _watched(link, hear, watch)
        except BaseException as error:
            self._discard(link)
            if not isinstance(error, ChildLost | ShardLost):
                raise
            _, failure = _blame(error, specs)
            if not results:
                raise failure from None
            self._warn_of_late(failure)
        else:
            self._give_back(link, report.leaked, remote=False)
        return results[0]

    def _each(
        self,
        job: Job,
        specs: Sequence[InstanceSpec],
        payloads: Sequence[object],
        watch: Watch = lambda: None,
    ) -> Generator[dict[int, object], None, None]:
        if len(specs) != len(payloads):
            raise ValueError(f"{len(specs)} instances have {len(payloads)} payloads")
        if not specs:
            return
        remote = self._cluster is not None
        events: queue.SimpleQueue[tuple[Link, str, Any]] = queue.SimpleQueue()
        running: dict[Link, _Group] = {}
        pending = deque(self._split(list(range(len(specs)))))
        try:
            while pending or running:
                while pending and len(running) < self._width(len(specs)):
                    link, group = self._take(remote), pending.popleft()
                    running[link] = group
                    impatient = self._width(len(specs)) < min(self._cores(), len(group.members))
                    members = [specs[index] for index in group.members]
                    parcels = [payloads[index] for index in group.members]
                    request = (link, events, job, members, parcels, impatient)
                    threading.Thread(target=_attend, args=request, daemon=True).start()
                link, kind, value = _next_event(events, watch)
                if kind == "outcomes":
                    finished = _finished(running[link], value)
                else:
                    finished = self._conclude(link, running.pop(link), value, specs, pending)
                if finished:
                    yield finished
        finally:
            for link in running:
                self._discard(link)

    def _conclude(
        self,
        link: Link,
        group: _Group,
        ending: Any,
        specs: Sequence[InstanceSpec],
        pending: deque[_Group],
    ) -> dict[int, object]:
        """Deal with a group's report or error. Queue what is left, and return any culprit."""
        if not isinstance(ending, BaseException):
            self._give_back(link, ending.leaked, remote=self._cluster is not None)
            if ending.too_costly:
                self._wide = True
                pending.extend(self._split(sorted(group.waiting)))
            elif group.waiting:
                raise RuntimeError(f"the job gave no outcome for {sorted(group.waiting)[:10]}")
            return {}
        self._discard(link)
        if not isinstance(ending, ChildLost | ShardLost):
            raise ending
        position, failure = _blame(ending, [specs[index] for index in group.members])
        if position is None:
            # A lost machine takes its idle children with it.
            while self._idle[True]:
                self._discard(self._idle[True].pop())
        finished = {} if position is None else _finished(group, {position: failure})
        losses = group.losses + (not finished)
        if not finished and not group.waiting:
            self._warn_of_late(failure)
        elif losses > _MOST_LOSSES:
            raise failure from None
        elif not finished:
            _log.info("A worker was lost. Its %d unfinished agents run again.", len(group.waiting))
        if group.waiting:
            pending.appendleft(_Group(sorted(group.waiting), losses))
        return finished

    def _cores(self) -> int:
        return self._workers or self._where().size

    def _width(self, count: int) -> int:
        return self._cores() if self._wide or count >= _MANY else 1

    def _split(self, indices: list[int]) -> list[_Group]:
        width = self._width(len(indices))
        count = min(len(indices), width * math.ceil(len(indices) / (width * _LARGEST_GROUP)))
        # Neighbours tend to cost alike, so dealing them out balances the groups.
        return [_Group(indices[first::count]) for first in range(count)]

    def _where(self) -> Place:
        if self._place is None:
            self._place = open_place(self._cluster)
        return self._place

    def _open(self, remote: bool) -> Link:
        place = self._where() if remote else ThisMachine()
        link = Link(place.open(self._timeout), remote=remote, log=self._log_once)
        self._links.append(link)
        link.preload(self._preload)
        return link

    def _take(self, remote: bool) -> Link:
        idle = self._idle[remote]
        return idle.pop(0) if idle else self._open(remote)

    def _give_back(self, link: Link, leaked: bool, *, remote: bool) -> None:
        if leaked:
            self._discard(link)
        else:
            self._idle[remote].append(link)

    def _discard(self, link: Link) -> None:
        link.close()
        if link in self._links:
            self._links.remove(link)

    def _warn_of_late(self, failure: Any) -> None:
        message = f"{failure.place}: {failure.cause}, after all results were in"
        self._log_once(__name__, logging.WARNING, message)

    def _log_once(self, name: str, level: int, message: str) -> None:
        if level >= logging.WARNING or name.startswith("fmu_tools"):
            if message in self._said:
                return
            self._said.add(message)
        if level >= logging.WARNING:
            self.warnings.append(message)
        log_here(name, level, message)


def _finished(group: _Group, outcomes: Mapping[int, object]) -> dict[int, object]:
    by_index = {group.members[position]: outcome for position, outcome in outcomes.items()}
    finished = {index: outcome for index, outcome in by_index.items() if index in group.waiting}
    group.waiting.difference_update(finished)
    return finished


def _blame(
    loss: ChildLost | ShardLost, specs: Sequence[InstanceSpec]
) -> tuple[int | None, Exception]:
    if isinstance(loss, ShardLost):
        # Raised as it is, the error would be its own context, which Dask cannot pickle.
        return loss.position, copy.copy(loss.error)
    if loss.position is None:
        return None, loss.as_run_error()
    return loss.position, loss.as_fmu_error(specs[loss.position])


def _attend(
    link: Link,
    events: queue.SimpleQueue[tuple[Link, str, Any]],
    job: object,
    specs: list[InstanceSpec],
    payloads: list[Any],
    impatient: bool,
) -> None:
    """Run one group in one child, and pass on all that comes of it."""
    try:
        link.deliver(spec.fmu for spec in specs)
        link.ask(_run_group, job, specs, payloads, impatient)
        events.put((link, "end", link.answer(lambda found: events.put((link, "outcomes", found)))))
    except BaseException as error:
        events.put((link, "end", error))


def _watched(link: Link, hear: Callable[[Any], None], watch: Watch) -> Any:
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(link.answer, hear)
        try:
            while not answer.done():
                watch()
                wait([answer], _WATCH_SECONDS)
        except BaseException:
            link.close()
            raise
        return answer.result()


def _next_event(events: queue.SimpleQueue[T], watch: Watch) -> T:
    while True:
        watch()
        try:
            return events.get(timeout=_WATCH_SECONDS)
        except queue.Empty:
            continue


# These run in the child. Their late imports keep FMPy out of the parent.
def _run_whole(*arguments: Any) -> Any:
    from fmu_tools.processes.jobs import run_whole

    return run_whole(*arguments)


def _find_timings(*arguments: Any) -> Any:
    from fmu_tools.processes.jobs import find_timings

    return find_timings(*arguments)


def _run_group(*arguments: Any) -> Any:
    from fmu_tools.processes.jobs import run_group

    return run_group(*arguments)
