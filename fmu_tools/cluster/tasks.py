"""Run groups of independent instances as Dask tasks.

The scheduler places them, and runs those of a lost worker again. Outcomes come back as events
while a task runs, so none that was found is lost with its worker.
"""

import math
import pickle
import queue
import re
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from typing import Any

import cloudpickle

from fmu_tools.archive import Fmu
from fmu_tools.cluster.connection import Connection
from fmu_tools.cluster.worker import TOPIC, Reply, Request, run_task
from fmu_tools.processes.executor import POLL_SECONDS, Group, split
from fmu_tools.processes.link import Log
from fmu_tools.shard import InstanceSpec, Job

# An adaptive cluster asks for a thread for each 5 s of work by default, but for no more threads
# than there are tasks. Shorter tasks would only repeat the job's own arithmetic more often.
_TASK_SECONDS = 5.0
# Until the FMUs' cost is known, a cluster that was empty gets this many tasks to grow with.
_FIRST_TASKS = 8


class TaskExecutor:
    """Connects at its first job. With `workers`, no more than that many tasks run at once."""

    def __init__(
        self, address: str, workers: int | None, timeout: float, preload: Sequence[str], log: Log
    ) -> None:
        self._address = address
        self._workers = workers
        self._request = partial(Request, uuid.uuid4().hex, timeout, tuple(preload))
        self._log = log
        self._connection: Connection | None = None
        self._listeners: dict[str, Callable[[Sequence[Any]], None]] = {}
        self._seconds_each: float | None = None
        self._was_empty = False

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def each(
        self, job: Job, specs: Sequence[InstanceSpec], payloads: Sequence[object], label: str
    ) -> Generator[dict[int, object], None, None]:
        """Yield outcomes by index as they come, and an empty dict while none does."""
        connection = self._connect()
        tasks = _Tasks(connection, label, {spec.fmu.sha256: spec.fmu for spec in specs}, self._log)
        pending = deque(self._split(len(specs), connection))
        watchdog = connection.watchdog()
        self._listeners[tasks.name] = tasks.hear
        try:
            while pending or tasks.running:
                while pending and len(tasks.running) < (self._workers or math.inf):
                    group = pending.popleft()
                    members = [specs[index] for index in group.members]
                    work = cloudpickle.dumps((job, members, [payloads[i] for i in group.members]))
                    fmus = frozenset(spec.fmu.sha256 for spec in members)
                    tasks.submit(group, self._request(fmus, work))
                yield from tasks.poll()
                watchdog()
        finally:
            del self._listeners[tasks.name]
            tasks.release()
        if tasks.fmu_seconds:
            self._seconds_each = tasks.fmu_seconds / len(specs)

    def _split(self, count: int, connection: Connection) -> list[Group]:
        if self._workers is not None:
            return split(range(count), self._workers)
        threads = sum(connection.threads().values())
        if self._seconds_each is not None:
            return split(range(count), threads or 1, _TASK_SECONDS / self._seconds_each)
        self._was_empty |= not threads
        return split(range(count), max(threads, _FIRST_TASKS) if self._was_empty else threads)

    def _connect(self) -> Connection:
        if self._connection is None:
            self._connection = Connection(self._address)
            self._connection.client.subscribe_topic(TOPIC, self._hear)
        return self._connection

    def _hear(self, event: tuple[float, Any]) -> None:
        key = event[1][0]
        if listener := self._listeners.get(key.rpartition("-")[0]):
            listener(event[1])


class _Tasks:
    """The tasks of one job. The dashboard shows them under the words of `label`."""

    def __init__(self, connection: Connection, label: str, fmus: dict[str, Fmu], log: Log) -> None:
        words = "-".join(re.findall("[A-Za-z]+", label)) or "probing"
        self.name = f"{words}-{uuid.uuid4().int}"
        self.running: dict[str, tuple[Any, Request]] = {}
        self.fmu_seconds = 0.0
        self._connection = connection
        self._fmus = fmus
        self._log = log
        self._groups: dict[str, Group] = {}
        self._archives: dict[str, Any] = {}
        self._heard: set[str] = set()
        # A key with a message, or alone once its task is done.
        self._inbox: queue.SimpleQueue[Sequence[Any]] = queue.SimpleQueue()

    def hear(self, keyed_message: Sequence[Any]) -> None:
        self._inbox.put(keyed_message)

    def submit(self, group: Group, request: Request, *archives: Any, **options: Any) -> None:
        key = f"{self.name}-{len(self._groups)}"
        call = partial(run_task, request)
        future = self._connection.submit(call, *archives, key=key, **options)
        self._groups[key], self.running[key] = group, (future, request)
        future.add_done_callback(lambda _: self._inbox.put((key,)))

    def poll(self) -> Iterator[dict[int, object]]:
        """Wait briefly for a message or for the end of a task, and yield the new outcomes."""
        try:
            key, *message = self._inbox.get(timeout=POLL_SECONDS)
        except queue.Empty:
            yield {}
            return
        if message:
            yield from self._read(self._groups[key], *message)
            return
        future, request = self.running[key]
        reply: Reply = pickle.loads(self._connection.wait(future))
        del self.running[key]
        future.release()
        for number, kind, value in reply.messages:
            yield from self._read(self._groups[key], number, kind, value)
        self.fmu_seconds += reply.fmu_seconds
        if reply.error is not None:
            raise reply.error
        if reply.lacks_fmus:
            self._submit_with_fmus(self._groups[key], request, reply.worker)

    def release(self) -> None:
        """Let the scheduler forget the tasks, which stops those that are running."""
        for future in (*(future for future, _ in self.running.values()), *self._archives.values()):
            future.release()

    def _read(
        self, group: Group, number: str, kind: str, value: bytes
    ) -> Iterator[dict[int, object]]:
        if number not in self._heard:
            self._heard.add(number)
            if kind == "log":
                self._log(*pickle.loads(value))
            elif new := group.finish(pickle.loads(value)):
                yield new

    def _submit_with_fmus(self, group: Group, request: Request, worker: str) -> None:
        """Each file goes to the scheduler once, and from there to the workers that need it."""
        there = {"workers": [worker], "allow_other_workers": True, "priority": 1}
        needed = sorted(request.fmus)
        for sha256 in needed:
            if sha256 not in self._archives:
                content = self._fmus[sha256].archive.read_bytes()
                self._archives[sha256] = self._connection.submit(
                    partial(bytes, content), key=f"send-fmu-{uuid.uuid4().int}", **there
                )
        self.submit(group, request, *(self._archives[sha256] for sha256 in needed), **there)
