"""Children on the workers of a Dask cluster.

Dask finds the workers and secures the connections. Each child then has one connection to its
worker, which relays bytes to a supervised `LocalChild` there. A step thus costs one round trip
and never waits for the scheduler, and an FMU that crashes takes no Dask worker with it. The child
lives exactly as long as the connection.
"""

from __future__ import annotations

import asyncio
import logging
import pickle
import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from fmu_tools.errors import InputError, PassivenetError, RunError
from fmu_tools.processes.protocols import Child, ChildLost
from fmu_tools.processes.supervisor import LocalChild

logger = logging.getLogger(__name__)

_OPERATION = "passivenet_child"
_BEATS = 10  # signs of life that a worker sends in the time after which it counts as lost
_START_WORKERS = "Start workers with `dask worker ADDRESS`, where passivenet-fmi is installed."


class Cluster:
    """The workers of the scheduler at `address`, as a `Place`. Each thread of theirs is one slot.

    Dask's own settings say how long to wait: `distributed.comm.timeouts.connect` for the scheduler
    and the first worker, and `distributed.comm.timeouts.tcp` for a worker that has gone silent.
    """

    def __init__(self, address: str) -> None:
        self._place = f"cluster {address!r}"
        self._client = _connect(address, self._place)
        self._lock = threading.Lock()
        self._children: list[_RemoteChild] = []
        self._prepared: set[str] = set()
        self._lost: set[str] = set()
        try:
            threads = self._workers()
            self.size = sum(threads.values())
            # Refuse a worker that is set up wrongly now. `open` deals with one that is silent.
            with suppress(OSError):
                self._prepare(list(threads))
        except BaseException:
            self.close()
            raise

    def open(self, timeout: float) -> Child:
        """Start a child on the worker that has the fewest for its threads."""
        with self._lock:
            while True:
                self._lost |= {child.worker for child in self._children if child.worker_lost}
                self._children = [child for child in self._children if not child.ended]
                threads = self._workers()
                busy = [child.worker for child in self._children]
                _, worker = min((busy.count(name) / count, name) for name, count in threads.items())
                try:
                    self._prepare([worker])
                    child = _RemoteChild(self._client, worker, timeout)
                except OSError as error:
                    logger.warning(
                        "Leaving out worker %s, which does not answer: %s", worker, error
                    )
                    self._lost.add(worker)
                else:
                    self._children.append(child)
                    return child

    def close(self) -> None:
        for child in self._children:
            child.close()
        self._client.close()

    def _workers(self) -> dict[str, int]:
        """The threads of each usable worker, once there is one."""
        deadline = time.monotonic() + _patience("connect")
        while True:
            try:
                if self._client.status != "running":
                    raise ConnectionError(f"the connection is {self._client.status}")
                listed: dict[str, int] = self._client.nthreads()
            except OSError as error:
                raise RunError(
                    f"the scheduler was lost: {error}",
                    place=self._place,
                    remedy="Start the cluster, and run again. Finished experiments are kept.",
                ) from error
            if usable := {name: count for name, count in listed.items() if name not in self._lost}:
                return usable
            if time.monotonic() > deadline:
                raise RunError(
                    "no worker is left that answers" if self._lost else "it has no workers",
                    place=self._place,
                    remedy=f"{_START_WORKERS} This machine must be able to reach their ports.",
                )
            time.sleep(0.2)

    def _prepare(self, workers: list[str]) -> None:
        """Teach the workers to hold children. Raises OSError if one does not answer."""
        if self._prepared.issuperset(workers):
            return
        ours = _release()
        answers = self._client.run(_accept_children, workers=workers, on_error="return")
        for worker, theirs in answers.items():
            if isinstance(theirs, OSError):
                raise theirs
            if theirs != ours:
                found = theirs if isinstance(theirs, str) else f"none that works ({theirs})"
                raise InputError(
                    f"this machine has {ours}, and the worker has {found}",
                    place=f"{self._place}, worker {worker}",
                    remedy="Give every worker the same Python and passivenet-fmi[cluster].",
                )
            self._prepared.add(worker)


def _connect(address: str, place: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError as error:
        raise InputError(
            "Dask is not installed",
            place=place,
            remedy='Install it with: pip install "passivenet-fmi[cluster]"',
        ) from error
    try:
        # Given no address, Dask would start a cluster of its own.
        host, port = get_address_host_port(address, strict=True)
        if not host or not 0 < port < 65536:
            raise ValueError("it needs a host and a port")
    except (ValueError, TypeError, NotImplementedError) as error:
        raise InputError(
            f"this is no scheduler's address: {error}",
            place=place,
            remedy="Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786.",
        ) from error
    logger.info("Connecting to the Dask scheduler at %s", address)
    client: Any = Client
    try:
        return client(address, set_as_default=False, timeout=_patience("connect"))
    except (OSError, RuntimeError) as error:
        raise RunError(
            f"the scheduler cannot be reached: {error}",
            place=place,
            remedy="Start it with `dask scheduler`, check the address, or run without a cluster.",
        ) from error


def _release() -> str:
    """What must be the same at both ends, since jobs travel as pickled code."""
    try:
        release = version("passivenet-fmi")
    except PackageNotFoundError:
        release = "from a checkout"
    return f"passivenet-fmi {release} on Python {sys.version_info.major}.{sys.version_info.minor}"


def _patience(setting: str) -> float:
    from dask import config
    from dask.utils import parse_timedelta

    return float(parse_timedelta(config.get(f"distributed.comm.timeouts.{setting}")))


class _RemoteChild:
    """This end of the connection. Coroutines run in the Dask client's event loop."""

    def __init__(self, client: Any, worker: str, timeout: float) -> None:
        self.worker = worker
        self.ended = False
        self.worker_lost = False
        self._received: queue.SimpleQueue[bytes | Exception] = queue.SimpleQueue()
        self._missed_beats = 0
        client.sync(self._connect, client.connection_args, timeout)

    def send(self, message: bytes) -> None:
        if not self.ended:
            self._loop.call_soon_threadsafe(self._outbox.put_nowait, {"data": message})

    def receive(self) -> bytes:
        received = self._received.get()
        if isinstance(received, Exception):
            self._received.put(received)
            raise received
        return received

    def close(self) -> None:
        if not self.ended:
            self._end(ChildLost("the child was closed"))
            self._loop.call_soon_threadsafe(self._comm.abort)

    def _end(self, reason: Exception) -> None:
        self.ended = True
        self._received.put(reason)

    async def _connect(self, security: dict[str, Any], timeout: float) -> None:
        from distributed import comm

        network: Any = comm
        self._comm = await network.connect(self.worker, **security)
        beat = _patience("tcp") / _BEATS
        await self._comm.write({"op": _OPERATION, "reply": False, "timeout": timeout, "beat": beat})
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.Queue[dict[str, bytes]] = asyncio.Queue()
        self._reader = asyncio.create_task(self._read(beat))

    async def _read(self, beat: float) -> None:
        helpers = [_forward(self._outbox, self._comm), self._watch(beat)]
        tasks = [asyncio.create_task(helper) for helper in helpers]
        try:
            while "end" not in (message := await self._comm.read()):
                self._missed_beats = 0
                if "data" in message:
                    self._received.put(message["data"])
            self._end(pickle.loads(message["end"]))
        except OSError:
            self.worker_lost = not self.ended
        finally:
            if not self.ended:
                self._end(ChildLost(f"the Dask worker {self.worker} was lost"))
            self._comm.abort()
            for task in tasks:
                task.cancel()

    async def _watch(self, beat: float) -> None:
        # Beats are counted, not seconds, so that a pause of this process blames no worker.
        while self._missed_beats <= _BEATS:
            await asyncio.sleep(beat)
            self._missed_beats += 1
        self._comm.abort()


async def _forward(outbox: asyncio.Queue[dict[str, bytes]], comm: Any) -> None:
    # The reading side notices a closed connection, and acts on it.
    with suppress(OSError):
        while True:
            await comm.write(await outbox.get())


# The rest runs on the workers.


def _accept_children(dask_worker: Any) -> str:
    dask_worker.handlers[_OPERATION] = _hold_child
    return _release()


async def _hold_child(comm: Any, timeout: float, beat: float) -> None:
    """Relay between the connection and a new child, and end the child with the connection."""
    loop = asyncio.get_running_loop()
    outbox: asyncio.Queue[dict[str, bytes]] = asyncio.Queue()

    def post(kind: str, content: bytes) -> None:
        loop.call_soon_threadsafe(outbox.put_nowait, {kind: content})

    def listen() -> None:
        try:
            while True:
                post("data", child.receive())
        except ChildLost as lost:
            post("end", pickle.dumps(lost))

    async def show_life() -> None:
        while True:
            await asyncio.sleep(beat)
            outbox.put_nowait({})

    try:
        child = LocalChild(timeout)
    except (OSError, PassivenetError) as error:
        cause = f"the worker cannot start a process: {error}"
        await comm.write({"end": pickle.dumps(ChildLost(cause))})
        await comm.close()
        return
    threading.Thread(target=listen, name="passivenet-listen", daemon=True).start()
    tasks = [asyncio.create_task(_forward(outbox, comm)), asyncio.create_task(show_life())]
    # Sending blocks while the child is busy, and the worker's event loop must not.
    sender = ThreadPoolExecutor(1, thread_name_prefix="passivenet-send")
    try:
        with suppress(OSError):
            while True:
                sender.submit(child.send, (await comm.read())["data"])
    finally:
        for task in tasks:
            task.cancel()
        sender.shutdown(wait=False, cancel_futures=True)
        comm.abort()
        await asyncio.to_thread(child.close)
