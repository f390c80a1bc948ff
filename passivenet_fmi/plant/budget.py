"""The time that a whole job may take."""

import time
from numbers import Real

from fmu_tools.errors import InputError, RunError

DEFAULT_TIME_BUDGET = 3600.0


class BudgetError(RunError):
    """The job has used its `time_budget`."""

    def during(self, phase: str) -> str:
        return f"The job was stopped while {phase}: {self.cause}. {self.remedy}"


class TimeBudget:
    """Counts real seconds from when it is made."""

    def __init__(self, seconds: float | None = None) -> None:
        if seconds is not None and not (isinstance(seconds, Real) and seconds > 0):
            raise InputError(
                f"it is {seconds!r}",
                place="time_budget",
                remedy="Give a positive number of seconds, or inf for no limit.",
            )
        self._seconds = DEFAULT_TIME_BUDGET if seconds is None else float(seconds)
        self._deadline = time.monotonic() + self._seconds

    def watch(self) -> None:
        if time.monotonic() > self._deadline:
            raise BudgetError(
                f"its time budget of {self._seconds:g} s is used up",
                place="the job",
                remedy="Allow more with --time-budget, or time_budget in Python.",
            )
