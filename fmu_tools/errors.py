"""The errors that both packages raise. Each names a cause, a place and a remedy."""

from typing import Any


class PassivenetError(Exception):
    """A failure that the user can act on. It has a `cause`, a `place` and a `remedy`."""

    def __init__(self, cause: str, *, place: str, remedy: str) -> None:
        super().__init__(cause)
        self.cause = cause
        self.place = place
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}\n{self.remedy}"

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors cross from child processes, and the default cannot pass keyword arguments.
        return Exception.__new__, (type(self), *self.args), self.__dict__


class InputError(PassivenetError):
    """A scenario, table, Modelica source, FMU file or argument is at fault (exit status 2)."""


class RunError(PassivenetError):
    """An FMU or an outside tool failed while running (exit status 3)."""


class FmuError(RunError):
    """A `RunError` for one call to one FMU instance that failed, crashed or `hung`.

    It has the `agent`, the `call`, the simulated `time` and the end of the FMU's `log`. It is
    `explained` where its cause is known, or the FMU has logged a complaint.
    """

    hung = False
    explained = False

    def __init__(
        self, cause: str, *, agent: str, call: str, time: float, remedy: str, log: str = ""
    ) -> None:
        super().__init__(cause, place=f"agent {agent!r}, {call} at t = {time:.6g} s", remedy=remedy)
        self.agent = agent
        self.call = call
        self.time = time
        self.log = log

    def __str__(self) -> str:
        tail = f"\nThe end of the FMU's log:\n{self.log}" if self.log else ""
        return super().__str__() + tail
