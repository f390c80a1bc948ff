"""A child process as its owner sees it, be it on this machine or behind a Dask actor."""

from typing import Any, Protocol

from fmu_tools.errors import FmuError, RunError
from fmu_tools.native.faults import instance_error, log_tail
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

    def as_fmu_error(self, spec: InstanceSpec) -> FmuError:
        """Return the error of the instance at `position`."""
        cause = f"the FMU {self.cause}"
        return instance_error(spec, cause, self.call, self.time, self.log, hung=self.hung)

    def as_run_error(self) -> RunError:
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
