"""The seam between the runner and wherever its children run: this machine, or a cluster."""

import os
from typing import Any, Protocol

from fmu_tools.errors import FmuError, RunError
from fmu_tools.native.faults import CHECK_LIMITS, instance_error, log_tail
from fmu_tools.shard import InstanceSpec


class ChildLost(Exception):
    """A child is gone. `position` is the instance that was being called, if any was."""

    def __init__(
        self,
        cause: str,
        *,
        position: int | None = None,
        call: int = 0,
        time: float = 0.0,
        log: bytes = b"",
        hung: bool = False,
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.position = position
        self.call = call
        self.time = time
        self.log = log
        self.hung = hung

    def __reduce__(self) -> tuple[Any, ...]:
        return ChildLost, (self.cause,), self.__dict__

    def blame(self, spec: InstanceSpec) -> FmuError:
        """Return the error of the instance at `position`."""
        slow = "If the FMU is only slow, raise `--timeout`, or set a smaller `step`. "
        remedy = (slow if self.hung else "") + CHECK_LIMITS
        cause = f"the FMU {self.cause}"
        error = instance_error(spec, cause, remedy, self.call, self.time, self.log)
        error.hung = self.hung
        return error

    def blameless(self) -> RunError:
        """Return the error for a loss that happened outside any call to an FMU."""
        tail = log_tail(self.log)
        return RunError(
            f"a worker was lost outside any call to an FMU: {self.cause}",
            place="the process that runs the FMUs",
            remedy="Check that the machine, or the cluster, is up and has memory to spare, and "
            "run again. An FMU that damages memory can also cause this."
            + (f"\nThe end of the worker's log:\n{tail}" if tail else ""),
        )


class Child(Protocol):
    """One supervised child process. Messages are opaque, and arrive in order."""

    def send(self, message: bytes) -> None:
        """Pass a message on. If the child is gone, it is the next `receive` that says so."""

    def receive(self) -> bytes:
        """Wait for a message. Raise ChildLost once the child is gone and its messages are read."""

    def close(self) -> None:
        """End the child, and any `receive` in another thread. May be called more than once."""


class Place(Protocol):
    """Where children run. `size` is how many can usefully run at once."""

    size: int

    def open(self, timeout: float) -> Child:
        """Start a child, in which one call to an FMU may take `timeout` seconds."""

    def close(self) -> None: ...


class ThisMachine:
    """The place with one child for each core that this process may use."""

    def __init__(self) -> None:
        affinity = getattr(os, "sched_getaffinity", None)
        self.size = len(affinity(0)) if affinity else os.cpu_count() or 1

    def open(self, timeout: float) -> Child:
        from fmu_tools.processes.supervisor import LocalChild

        return LocalChild(timeout)

    def close(self) -> None:
        """There is nothing to disconnect from."""


def open_place(cluster: str | None) -> Place:
    if cluster is None:
        return ThisMachine()
    from fmu_tools.cluster import Cluster

    place: Place = Cluster(cluster)
    return place
