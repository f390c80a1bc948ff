"""Children on Dask workers, each held by an actor, so that no step waits for the scheduler."""

import asyncio
import contextlib
import logging
import time
import uuid
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from fmu_tools.cluster.connection import Connection
from fmu_tools.cluster.worker import is_wanted
from fmu_tools.processes.executor import POLL_SECONDS
from fmu_tools.processes.protocols import ChildLost
from fmu_tools.processes.supervisor import LocalChild

# An adaptive cluster may retire an idle worker just as it is chosen.
_PLACINGS = 3

_log = logging.getLogger(__name__)


class ShardActor:
    """Lives on a worker. Its child ends when Dask lets go of it."""

    def __init__(self, timeout: float) -> None:
        self.child = LocalChild(timeout)
        # All plain methods of a worker's actors would share one thread.
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="passivenet-actor")
        weakref.finalize(self, self.child.close)

    async def exchange(self, request: bytes | None) -> bytes | ChildLost:
        """Send any request, and return the child's next message."""
        return await asyncio.wrap_future(self._thread.submit(self._exchange, request))

    def _exchange(self, request: bytes | None) -> bytes | ChildLost:
        if request is not None:
            self.child.send(request)
        try:
            return self.child.receive()
        except ChildLost as lost:
            return lost


def _occupy(key: str, actor_key: str) -> None:
    """The task that stands for an actor, and ends its child even in the middle of a call.

    The scheduler does not see an actor work. Without this it would give the core to other tasks,
    and an adaptive cluster would retire the worker.
    """
    from distributed import get_worker

    worker: Any = get_worker()
    actor = worker.state.actors.get(actor_key)
    while is_wanted(worker, key):
        time.sleep(POLL_SECONDS)
    if actor is not None:
        actor.child.close()


class ActorChild:
    """Implements `Child`, for one request at a time."""

    def __init__(self, connection: Connection, worker: str, timeout: float) -> None:
        self._connection = connection
        self._worker = worker
        self._key = f"shard-actor-{uuid.uuid4().int}"
        self._futures: list[Any] = []
        self._actor: Any = None
        self._answer: Any = None
        self._lost: ChildLost | None = None
        self._submit(partial(ShardActor, timeout), self._key, actor=True)

    def await_actor(self) -> None:
        self._actor = self._connection.wait(self._futures[0], self._check_worker)

    def occupy(self) -> None:
        key = f"co-simulation-{uuid.uuid4().int}"
        self._submit(partial(_occupy, key, self._key), key)

    def send(self, message: bytes) -> None:
        with contextlib.suppress(ChildLost):
            self._answer = self._exchange(message)

    def receive(self) -> bytes:
        answer, self._answer = self._answer or self._exchange(None), None
        while True:
            try:
                message = answer.result(timeout=1.0)
                break
            except TimeoutError:
                # A worker that falls silent gives no error, until the scheduler gives it up.
                if answer.done() or self._futures[0].status != "finished":
                    raise self._lose_worker() from None
            except (OSError, KeyError):
                raise self._lose_worker() from None
        if isinstance(message, ChildLost):
            self._lost = message
            raise message
        return bytes(message)

    def close(self) -> None:
        self._lost = self._lost or ChildLost("the child was closed")
        self._actor = None
        while self._futures:
            self._futures.pop().release()

    def _submit(self, call: Any, key: str, **options: Any) -> None:
        future = self._connection.submit(call, key=key, workers=[self._worker], **options)
        self._futures.append(future)

    def _exchange(self, request: bytes | None) -> Any:
        if self._lost is not None:
            raise self._lost
        try:
            return self._actor.exchange(request)
        except (RuntimeError, ValueError):
            raise self._lose_worker() from None

    def _check_worker(self) -> None:
        if self._worker not in self._connection.threads():
            raise self._lose_worker()

    def _lose_worker(self) -> ChildLost:
        self._connection.threads()
        self._lost = ChildLost(f"the Dask worker {self._worker} was lost")
        return self._lost


def open_children(
    connection: Connection, count: int | None, most: int, timeout: float
) -> list[ActorChild]:
    """Return `count` children, or else one for each of the cluster's threads, up to `most`."""
    for _ in range(_PLACINGS):
        try:
            return _place(connection, count, most, timeout)
        except ChildLost as lost:
            _log.info("The FMUs could not be placed: %s", lost.cause)
            failure = lost.as_run_error()
    raise failure


def _place(
    connection: Connection, count: int | None, most: int, timeout: float
) -> list[ActorChild]:
    if not connection.threads():
        # A task makes an adaptive cluster start its first worker.
        connection.wait(connection.submit(bool, key=f"await-worker-{uuid.uuid4().int}"))
    # Dask would place actors without regard to the workers' threads.
    slots = sorted((k / n, worker) for worker, n in connection.threads().items() for k in range(n))
    if not slots:
        raise ChildLost("the cluster's last worker was lost")
    workers = [slots[k % len(slots)][1] for k in range(min(count or len(slots), most))]
    with contextlib.ExitStack() as stack:
        children = [
            stack.enter_context(contextlib.closing(ActorChild(connection, worker, timeout)))
            for worker in workers
        ]
        for child in children:
            child.await_actor()
        # Only now, since making an actor needs a free thread.
        for child in children:
            child.occupy()
        stack.pop_all()
    return children
