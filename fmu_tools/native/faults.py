"""The words for what went wrong with an instance, and the log that goes with them."""

import os
import re
from pathlib import Path

from fmu_tools.errors import FmuError
from fmu_tools.native.layout import STOP_TIME, Call, Status
from fmu_tools.shard import InstanceSpec

# Marks the lines that came through an instance's logger, so that others' can be left out.
_MARK = b"\x1e"
_TAIL_BYTES = 1 << 16
_TAIL_LINES = 12
_LINE_LENGTH = 300

_FUNCTIONS = {
    Call.SET_INPUT: ("SetReal", "Set"),
    Call.DO_STEP: ("DoStep", "DoStep"),
    Call.GET_OUTPUT: ("GetReal", "Get"),
    Call.SET_TIME: ("SetTime", "SetTime"),
    Call.SET_STATES: ("SetContinuousStates", "SetContinuousStates"),
    Call.GET_STATES: ("GetContinuousStates", "GetContinuousStates"),
    Call.GET_NOMINALS: ("GetNominalsOfContinuousStates", "GetNominalsOfContinuousStates"),
    Call.GET_DERIVATIVES: ("GetDerivatives", "GetContinuousStateDerivatives"),
    Call.GET_INDICATORS: ("GetEventIndicators", "GetEventIndicators"),
    Call.COMPLETE_STEP: ("CompletedIntegratorStep", "CompletedIntegratorStep"),
    Call.ENTER_EVENT: ("EnterEventMode", "EnterEventMode"),
    Call.UPDATE_DISCRETE: ("NewDiscreteStates", "UpdateDiscreteStates"),
    Call.ENTER_CONTINUOUS: ("EnterContinuousTimeMode", "EnterContinuousTimeMode"),
    Call.INSTANTIATE: ("Instantiate", "Instantiate"),
    Call.SET_UP: ("SetupExperiment", ""),
    Call.ENTER_INITIALIZATION: ("EnterInitializationMode", "EnterInitializationMode"),
    Call.EXIT_INITIALIZATION: ("ExitInitializationMode", "ExitInitializationMode"),
    Call.TERMINATE: ("Terminate", "Terminate"),
    Call.FREE: ("FreeInstance", "FreeInstance"),
}
_ACTIVITIES = {
    Call.LOAD: "loading the library",
    Call.UNLOAD: "unloading the library",
    Call.CONFIGURE: "changing structural parameters",
    Call.SET_VALUES: "setting parameters",
    Call.GET_VALUES: "reading parameters",
}

CHECK_LIMITS = (
    "Check the agent's parameters, and set `input_range` or a smaller `step` if the model has "
    "limits. Otherwise send this message to the FMU's vendor."
)
_CAUSES = {
    Status.DISCARD: (
        "the FMU returned Discard: it did not finish the call",
        "Set a smaller `step` for this agent, or an `input_range` in which the model is valid.",
    ),
    Status.FAILED: ("the FMU returned Error", CHECK_LIMITS),
    Status.FATAL: ("the FMU returned Fatal", CHECK_LIMITS),
    Status.PENDING: (
        "the FMU returned Pending, though no asynchronous step was asked for",
        "Export the FMU without asynchronous steps.",
    ),
    Status.NOT_FINITE: (
        "the output is NaN or has overflowed, though the status was OK",
        CHECK_LIMITS,
    ),
    Status.TERMINATED: (
        "the FMU asked to end the simulation",
        "An agent must be able to run on. Remove the model's stop condition, or set an "
        "`input_range` that avoids it.",
    ),
    Status.RETURNED_EARLY: (
        "the FMU returned before the end of the step, though that was not allowed",
        "Set a smaller `step` for this agent, or export the FMU without early return.",
    ),
    Status.SOLVER_FAILED: (
        "the solver cannot go on: the derivatives are NaN, are refused, or grow without bound",
        CHECK_LIMITS,
    ),
    Status.ENDLESS: (
        "the model does not reach the end of the step: it chatters between events, or oscillates "
        "too fast for a step so long",
        "Give the model's switches some hysteresis, or set a smaller `step` for this agent.",
    ),
    Status.PAST_STOP: (
        f"the step would pass the stop time of {STOP_TIME:g} s",
        "Simulate a shorter time.",
    ),
    Status.BAD_INPUT: (
        "the input to be set is NaN or infinite",
        "The loop around this agent has diverged. Check its `sign`, and the gains.",
    ),
    Status.NO_INSTANCE: (
        "the FMU refused to make an instance",
        "Check that any licence or tool that the FMU needs is available on this machine.",
    ),
}


def call_name(spec: InstanceSpec, call: int) -> str:
    """Return the standard's name for a call to this instance."""
    call = Call(call)
    if call in _ACTIVITIES:
        return _ACTIVITIES[call]
    version = spec.fmu.fmi_version
    name = f"fmi{version}{_FUNCTIONS[call][version - 2]}"
    if name in ("fmi3Set", "fmi3Get"):
        port = spec.input if call == Call.SET_INPUT else spec.output
        found = spec.fmu.lookup.locate(port, spec.values)
        return name + (found[0].type if found else "")
    if name == "fmi3Instantiate":
        return name + spec.fmu.kind.title().replace("-", "")
    return name


def status_error(spec: InstanceSpec, status: int, call: int, time: float, log: bytes) -> FmuError:
    cause, remedy = _CAUSES[Status(status)]
    return instance_error(spec, cause, remedy, call, time, log)


def instance_error(
    spec: InstanceSpec, cause: str, remedy: str, call: int, time: float, log: bytes
) -> FmuError:
    return FmuError(
        cause,
        agent=spec.name,
        call=call_name(spec, call),
        time=time,
        remedy=remedy,
        log=log_tail(log, spec.name),
    )


def instance_name(agent: str) -> bytes:
    """Return a name that is safe in the format strings and file names that FMUs put it in."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", agent)[:100].encode()


def write_log(instance: bytes | None, message: bytes | None) -> None:
    """Add a logger's message to standard error, which in a child process is the log file."""
    tag = _MARK + (instance or b"").partition(b".")[0] + _MARK
    os.write(2, b"".join(tag + line + b"\n" for line in (message or b"").splitlines()))


def read_log(path: Path) -> bytes:
    """Return the end of a child's log file."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return file.read()
    except FileNotFoundError:
        return b""


def log_tail(log: bytes, agent: str | None = None) -> str:
    """Return the last lines of `log` that may be this agent's, whatever their encoding."""
    own = None if agent is None else instance_name(agent)
    lines: list[str] = []
    for line in reversed(log.splitlines()):
        if line.count(_MARK) >= 2:
            before, tag, message = line.split(_MARK, 2)
            line = before + (message if not tag or own in (None, tag) else b"")
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
        text = "".join(char if char.isprintable() else " " for char in text[:_LINE_LENGTH])
        if text.strip():
            lines.append("  " + text.rstrip())
        if len(lines) == _TAIL_LINES:
            break
    return "\n".join(reversed(lines))
