"""Run jobs on FMUs in supervised child processes, on this machine or on a cluster.

A job is sent to the child with cloudpickle and runs there beside its shard, so that no step
costs a round trip. Children last for the runner's life, unless they crash, hang or leak.
"""

import contextlib
import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypeVar

from fmu_tools.cluster.tasks import TaskExecutor
from fmu_tools.errors import FmuError, InputError, PassivenetError
from fmu_tools.processes.diagnosis import diagnose
from fmu_tools.processes.executor import LocalExecutor, Watch
from fmu_tools.processes.link import log_here
from fmu_tools.processes.pool import Pool, usable_cores
from fmu_tools.shard import InstanceSpec, Job, Shard, with_timings

T = TypeVar("T")
P = TypeVar("P")

DEFAULT_TIMEOUT = 120.0

_MOST_EARLY = 8
# Where many instances fail, it is the first that are reported.
_MOST_DIAGNOSED = 4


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
        self._said: set[str] = set()
        self._pool = Pool(self._timeout, preload, self._log_once)
        self._local = LocalExecutor(self._pool, workers)
        self._tasks = None
        if cluster is not None:
            self._tasks = TaskExecutor(cluster, workers, self._timeout, preload, self._log_once)

    def __enter__(self) -> Self:
        # The children do their imports while this process does its own.
        wanted = 1 if self._cluster else min(self._workers or 1, usable_cores(), _MOST_EARLY)
        self._pool.fill(wanted)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()
        if self._tasks is not None:
            self._tasks.close()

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
        label: str = "probing",
    ) -> Iterator[dict[int, object]]:
        """Run the generator job(shard, payloads) on groups of independent instances.

        The job yields {position in its group: outcome} as instances finish, and this yields
        {index in `specs`: outcome} at once. A crash, an exit or a hang gives {culprit: FmuError},
        and the group's unfinished instances run again. Every index is yielded exactly once, and
        those with an FmuError last. `watch` is as for `run`. `label` names a cluster's tasks.
        """
        faults: dict[int, FmuError] = {}
        with contextlib.closing(self._each(job, specs, payloads, label)) as batches:
            for outcomes in batches:
                watch()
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
            ends = [alike[:1] + alike[1:][-1:] for alike in groups]
            for outcomes in self._each(job, firsts, ends, "timing-trials"):
                found |= outcomes
            return [found[index] for index in range(len(groups))]

        return with_timings(specs, find)

    def _alone(self, job: Job, spec: InstanceSpec, payload: object) -> object:
        try:
            (outcomes,) = filter(None, self._each(job, [spec], [payload], "diagnosis"))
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
        if self._cluster is None:
            entry = partial(_run_here, cores=self._workers)
        else:
            entry = partial(_run_on_actors, workers=self._workers, address=self._cluster)
        result: T = self._local.run(entry, job, specs, on_message, watch)
        return result

    def _each(
        self, job: Job, specs: Sequence[InstanceSpec], payloads: Sequence[object], label: str
    ) -> Generator[dict[int, object], None, None]:
        if len(specs) != len(payloads):
            raise ValueError(f"{len(specs)} instances have {len(payloads)} payloads")
        if self._tasks is None:
            yield from self._local.each(job, specs, payloads)
        elif specs:
            yield from self._tasks.each(job, specs, payloads, label)

    def _log_once(self, name: str, level: int, message: str) -> None:
        if level >= logging.WARNING or name.startswith("fmu_tools"):
            if message in self._said:
                return
            self._said.add(message)
        if level >= logging.WARNING:
            self.warnings.append(message)
        log_here(name, level, message)


# These run in the child. Their late imports keep FMPy out of the parent.
def _run_here(*arguments: Any, **options: Any) -> Any:
    from fmu_tools.processes.jobs import run_here

    return run_here(*arguments, **options)


def _run_on_actors(*arguments: Any, **options: Any) -> Any:
    from fmu_tools.cluster.cosimulation import run_on_actors

    return run_on_actors(*arguments, **options)


def _find_timings(*arguments: Any) -> Any:
    from fmu_tools.processes.jobs import find_timings

    return find_timings(*arguments)
