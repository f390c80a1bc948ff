"""Run jobs in the children of a pool, and deal with the loss of a child."""

import copy
import logging
import math
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

from fmu_tools.errors import PassivenetError
from fmu_tools.processes.link import Link
from fmu_tools.processes.pool import Pool, usable_cores
from fmu_tools.processes.protocols import ChildLost
from fmu_tools.shard import InstanceSpec, Job, ShardLost

Watch = Callable[[], None]

# Not on every platform does Ctrl-C interrupt a wait that has no end.
POLL_SECONDS = 0.2
# From this many instances on, even the lightest FMUs keep more than one core busy.
_MANY = 600
_LARGEST_GROUP = 2500
_MOST_LOSSES = 3


@dataclass
class Group:
    """Indices into the specs, those with no outcome yet, and how often their child was lost."""

    members: list[int]
    losses: int = 0
    waiting: set[int] = field(init=False)

    def __post_init__(self) -> None:
        self.waiting = set(self.members)

    def finish(self, outcomes: Mapping[int, object]) -> dict[int, object]:
        """Take outcomes by position in the group, and return the new ones by index."""
        by_index = {self.members[position]: outcome for position, outcome in outcomes.items()}
        new = {index: outcome for index, outcome in by_index.items() if index in self.waiting}
        self.waiting.difference_update(new)
        return new


def split(indices: Sequence[int], width: int, largest: float = math.inf) -> list[Group]:
    """Return a multiple of `width` groups, where there are that many indices."""
    waves = math.ceil(len(indices) / (width * min(largest, _LARGEST_GROUP)))
    count = min(len(indices), width * waves)
    # Neighbours tend to cost alike, so dealing them out balances the groups.
    return [Group(list(indices[first::count])) for first in range(count)]


class LocalExecutor:
    """Uses `workers` cores. Without that, more than one only where the measured cost warrants it.

    `fmu_seconds` is the time that the steps of its groups have taken so far.
    """

    def __init__(self, pool: Pool, workers: int | None) -> None:
        self.pool = pool
        self.fmu_seconds = 0.0
        self._cores = workers or usable_cores()
        self._wide = workers is not None

    def run(
        self,
        entry: Callable[..., Any],
        job: Callable[..., Any],
        specs: Sequence[InstanceSpec],
        on_message: Callable[[Any], None] | None,
        watch: Watch,
    ) -> Any:
        """Return the job's result. A child calls entry(session, job, specs) to get it."""
        results = []

        def hear(emitted: tuple[str, Any]) -> None:
            if emitted[0] == "result":
                results.append(emitted[1])
            elif on_message is not None:
                on_message(emitted[1])

        link = self.pool.take()
        try:
            link.ask(entry, job, list(specs))
            report = _watched(link, hear, watch)
        except BaseException as error:
            self.pool.discard(link)
            if not isinstance(error, ChildLost | ShardLost):
                raise
            _, failure = _culprit(error, specs)
            if not results:
                raise failure from None
            self._warn_of_late(failure)
        else:
            self.pool.give_back(link, leaked=report.leaked)
        return results[0]

    def each(
        self, job: Job, specs: Sequence[InstanceSpec], payloads: Sequence[object]
    ) -> Generator[dict[int, object], None, None]:
        """Yield outcomes by index as they come, and an empty dict while none does."""
        events: queue.SimpleQueue[tuple[Link, str, Any]] = queue.SimpleQueue()
        running: dict[Link, Group] = {}
        pending = deque(split(range(len(specs)), self._width(len(specs))))
        try:
            while pending or running:
                while pending and len(running) < self._width(len(specs)):
                    link, group = self.pool.take(), pending.popleft()
                    running[link] = group
                    may_split = self._width(len(specs)) < min(self._cores, len(group.members))
                    members = [specs[index] for index in group.members]
                    parcels = [payloads[index] for index in group.members]
                    request = (link, events, job, members, parcels, may_split)
                    threading.Thread(target=_attend, args=request, daemon=True).start()
                try:
                    link, kind, value = events.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    kind = "nothing"
                if kind == "end":
                    yield self._conclude(link, running.pop(link), value, specs, pending)
                else:
                    yield running[link].finish(value) if kind == "outcomes" else {}
        finally:
            for link in running:
                self.pool.discard(link)

    def _conclude(
        self,
        link: Link,
        group: Group,
        ending: Any,
        specs: Sequence[InstanceSpec],
        pending: deque[Group],
    ) -> dict[int, object]:
        """Deal with a group's report or error. Queue what is left, and return any culprit."""
        if not isinstance(ending, BaseException):
            self.pool.give_back(link, leaked=ending.leaked)
            self.fmu_seconds += ending.fmu_seconds
            if ending.too_costly:
                self._wide = True
                pending.extend(split(sorted(group.waiting), self._cores))
            elif group.waiting:
                raise RuntimeError(f"the job gave no outcome for {sorted(group.waiting)[:10]}")
            return {}
        self.pool.discard(link)
        if not isinstance(ending, ChildLost | ShardLost):
            raise ending
        position, failure = _culprit(ending, [specs[index] for index in group.members])
        finished = {} if position is None else group.finish({position: failure})
        losses = group.losses + (not finished)
        if not finished and not group.waiting:
            self._warn_of_late(failure)
        elif losses > _MOST_LOSSES:
            raise failure from None
        elif not finished:
            message = f"A worker was lost. Its {len(group.waiting)} unfinished agents run again."
            self.pool.log(__name__, logging.INFO, message)
        if group.waiting:
            pending.appendleft(Group(sorted(group.waiting), losses))
        return finished

    def _width(self, count: int) -> int:
        return self._cores if self._wide or count >= _MANY else 1

    def _warn_of_late(self, failure: PassivenetError) -> None:
        message = f"{failure.place}: {failure.cause}, after all results were in"
        self.pool.log(__name__, logging.WARNING, message)


def _culprit(
    loss: ChildLost | ShardLost, specs: Sequence[InstanceSpec]
) -> tuple[int | None, PassivenetError]:
    if isinstance(loss, ShardLost):
        # Raised as it is, the error would be its own context, which Dask cannot pickle.
        return loss.position, copy.copy(loss.error)
    if loss.position is None:
        return None, loss.as_run_error()
    return loss.position, loss.as_fmu_error(specs[loss.position])


def _watched(link: Link, hear: Callable[[Any], None], watch: Watch) -> Any:
    with ThreadPoolExecutor(1) as thread:
        answer = thread.submit(link.answer, hear)
        try:
            while not answer.done():
                watch()
                wait([answer], POLL_SECONDS)
        except BaseException:
            link.close()
            raise
        return answer.result()


def _attend(link: Link, events: queue.SimpleQueue[tuple[Link, str, Any]], *request: object) -> None:
    """Run one group in one child, and pass on all that comes of it."""
    try:
        link.ask(_run_group, *request)
        events.put((link, "end", link.answer(lambda found: events.put((link, "outcomes", found)))))
    except BaseException as error:
        events.put((link, "end", error))


def _run_group(*arguments: Any) -> Any:
    # This runs in the child. The late import keeps FMPy out of the parent.
    from fmu_tools.processes.jobs import run_group

    return run_group(*arguments)
