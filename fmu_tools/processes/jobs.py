"""Run a job beside its shard, in a child, and spread the work where its measured cost warrants."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from fmu_tools.arrays import Bools, Floats
from fmu_tools.errors import FmuError
from fmu_tools.native.leaks import Usage, usage
from fmu_tools.processes.link import Report
from fmu_tools.processes.pool import usable_cores
from fmu_tools.processes.session import Session
from fmu_tools.processes.shards import RemoteShard, SpreadShard, nested_link
from fmu_tools.processes.timing import find_timing
from fmu_tools.shard import InstanceSpec, ShardLost, Value

WholeJob = Callable[[Any, Callable[[Any], None]], Any]

# A child that has leaked more than this is replaced when its job ends.
_ALLOWANCE = Usage(memory=64 << 20, files=64, thread_keys=400)
# Starting another child takes about as long as this, so a job that is done sooner gains nothing.
_START_SECONDS = 0.2
# Below this share, the job's own arithmetic is the cost, and each group would repeat it.
_FMU_SHARE = 0.4
# A process must take this much of each step off the others to pay for its round trip and start.
_SECONDS_PER_PROCESS = 250e-6


class TooCostly(BaseException):
    """The group's FMUs take so long that it is quicker to begin again on all cores."""


class _CostCheckedShard(SpreadShard):
    """Gives its job up as soon as the FMUs prove costly."""

    def __init__(self, session: Session, specs: Sequence[InstanceSpec]) -> None:
        super().__init__(session, specs)
        self._began = time.perf_counter()

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        if self.steps == 0:
            self._began = time.perf_counter()
        elif self.busy > _START_SECONDS and self.busy > _FMU_SHARE * (
            time.perf_counter() - self._began
        ):
            raise TooCostly
        return super().step(inputs, h, tolerant=tolerant)


class _GrowingShard:
    """Implements `Shard`. It begins in this process, and takes on helpers if steps prove costly.

    A running instance cannot move, so that happens when all instances are started anew.
    """

    def __init__(self, session: Session, specs: Sequence[InstanceSpec], cores: int) -> None:
        self._session = session
        self._specs = specs
        self._cores = cores
        self._become(SpreadShard(session, specs))

    def start(
        self,
        inputs: Floats,
        max_steps: Floats,
        *,
        which: Bools | None = None,
        tolerant: bool = False,
    ) -> Floats:
        shard, count = self._shard, len(self._specs)
        if (which is None or which.all()) and shard.steps and shard.local_count == count:
            width = min(self._cores, count, int(shard.busy / shard.steps / _SECONDS_PER_PROCESS))
            if width > 1:
                connect = partial(nested_link, self._session.timeout, fork=True)
                helpers = [
                    RemoteShard(connect, self._specs, range(k, count, width))
                    for k in range(1, width)
                ]
                shard.close()
                self._become(SpreadShard(self._session, self._specs, helpers))
        return self._shard.start(inputs, max_steps, which=which, tolerant=tolerant)

    def step(self, inputs: Floats, h: float | Floats, *, tolerant: bool = False) -> Floats:
        return self._shard.step(inputs, h, tolerant=tolerant)

    def set(self, values: Mapping[int, Mapping[str, Value]]) -> None:
        self._shard.set(values)

    def read(self, names: Mapping[int, Sequence[str]]) -> dict[int, list[float]]:
        return self._shard.read(names)

    def close(self) -> None:
        self._shard.close()

    def abandon(self) -> None:
        self._shard.abandon()

    def _become(self, shard: SpreadShard) -> None:
        self._shard = shard
        self.faults = shard.faults


def run_here(
    session: Session, job: WholeJob, specs: Sequence[InstanceSpec], cores: int | None
) -> Report:
    width = min(cores or usable_cores(), len(specs))
    return run_whole(session, job, _GrowingShard(session, specs, width))


def run_whole(session: Session, job: WholeJob, shard: SpreadShard | _GrowingShard) -> Report:
    """Emit ("message", x) for the job's messages, and then ("result", its result)."""
    with _holding(session, shard):
        result = job(shard, lambda message: session.emit(("message", message)))
        session.emit(("result", result))
    return Report(_has_leaked(session))


def run_group(
    session: Session,
    job: Callable[[Any, list[Any]], Iterator[dict[int, object]]],
    specs: Sequence[InstanceSpec],
    payloads: list[Any],
    may_split: bool,
) -> Report:
    """Emit whatever the job yields."""
    shard = (_CostCheckedShard if may_split else SpreadShard)(session, specs)
    too_costly = False
    with _holding(session, shard):
        try:
            for outcomes in job(shard, payloads):
                session.emit(outcomes)
        except TooCostly:
            too_costly = True
        except FmuError as error:
            for position, fault in shard.faults.items():
                if fault is error:
                    raise ShardLost(position, error) from None
            raise
    return Report(_has_leaked(session), too_costly, shard.busy)


def find_timings(
    timeout: float, shard: object, candidates: list[list[InstanceSpec]]
) -> Iterator[dict[int, object]]:
    """A job for `run_group` that starts no instance of its shard."""
    for position, alike in enumerate(candidates):
        yield {position: find_timing(alike, timeout)}


@contextlib.contextmanager
def _holding(session: Session, shard: SpreadShard | _GrowingShard) -> Iterator[None]:
    """Free the instances after a job that ends well. After any other, the child is ended."""
    session.clear_log()
    session.first_usage = session.first_usage or usage()
    try:
        yield
        shard.close()
    finally:
        shard.abandon()


def _has_leaked(session: Session) -> bool:
    return usage().exceeds(session.first_usage, _ALLOWANCE)
