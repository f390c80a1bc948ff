"""What a probing task does on a Dask worker.

It runs its group in a supervised child, as a job on one machine would, so an FMU that crashes or
hangs takes no worker with it.
"""

import contextlib
import threading
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from fmu_tools.archive import add_to_cache, is_cached
from fmu_tools.processes.executor import LocalExecutor
from fmu_tools.processes.link import Log, log_here
from fmu_tools.processes.pool import Pool
from fmu_tools.processes.session import portable

# The scheduler keeps the latest events of each topic for ever, so all runs share one.
TOPIC = "passivenet"
# A child takes most of a second to start, so it waits this long for its runner's next task.
_IDLE_SECONDS = 5.0

# A unique number, "outcomes" or "log", and the pickled value.
Message = tuple[str, str, bytes]


@dataclass(frozen=True)
class Request:
    """`work` is the pickled job, specs and payloads, and `fmus` are the hashes that they need."""

    runner: str
    timeout: float
    preload: tuple[str, ...]
    fmus: frozenset[str]
    work: bytes


@dataclass
class Reply:
    """Nothing has run where the worker `lacks_fmus`.

    `messages` were also sent as events when they arose, but Dask does not promise their delivery.
    An `error` travels here because Dask would cut a long one short.
    """

    worker: str
    lacks_fmus: bool = False
    messages: list[Message] = field(default_factory=list)
    fmu_seconds: float = 0.0
    error: BaseException | None = None


def run_task(request: Request, *archives: bytes) -> bytes:
    """Return the pickled `Reply`."""
    from distributed import Reschedule, get_worker

    worker: Any = get_worker()
    key, reply = worker.get_current_task(), Reply(worker.address)

    def send(kind: str, value: object) -> None:
        reply.messages.append((uuid.uuid4().hex, kind, cloudpickle.dumps(value)))
        worker.log_event(TOPIC, (key, *reply.messages[-1]))

    try:
        for content in archives:
            add_to_cache(content)
        reply.lacks_fmus = not archives and not all(map(is_cached, request.fmus))
        if not reply.lacks_fmus:
            with _pool(request, lambda *record: send("log", record)) as pool:
                executor = LocalExecutor(pool, workers=1)
                for outcomes in executor.each(*cloudpickle.loads(request.work)):
                    if outcomes:
                        send("outcomes", outcomes)
                    if not is_wanted(worker, key):
                        raise Reschedule  # For another worker, if this one is closing.
                reply.fmu_seconds = executor.fmu_seconds
    except Reschedule:
        raise
    except Exception as error:
        reply.error = portable(error)
    return bytes(cloudpickle.dumps(reply))


def is_wanted(worker: Any, key: str) -> bool:
    """Dask cannot stop a task whose client has cancelled it or is gone, so the task must ask."""
    task = worker.state.tasks.get(key)
    gone = task is None or task.state in ("cancelled", "released", "forgotten")
    return not gone and worker.status.name not in ("closing", "closed", "failed")


class _WarmPool(Pool):
    """Serves one task after another, and logs to the one that has it."""

    def __init__(self, request: Request) -> None:
        super().__init__(request.timeout, request.preload, lambda *record: self.task_log(*record))
        self.runner = request.runner
        self.task_log: Log = log_here


_idle: dict[Any, _WarmPool] = {}
_lock = threading.Lock()


@contextlib.contextmanager
def _pool(request: Request, log: Log) -> Iterator[Pool]:
    """Lend the child of the runner's last task on this worker, if it is still there."""
    with _lock:
        timer = next((t for t, pool in _idle.items() if pool.runner == request.runner), None)
        pool = _WarmPool(request) if timer is None else _idle.pop(timer)
    if timer is not None:
        timer.cancel()
    pool.task_log = log
    try:
        yield pool
    except BaseException:
        pool.close()
        raise
    timer = threading.Timer(_IDLE_SECONDS, _expire)
    timer.daemon = True
    with _lock:
        _idle[timer] = pool
        timer.start()


def _expire() -> None:
    with _lock:
        pool = _idle.pop(threading.current_thread(), None)
    if pool is not None:
        pool.close()
