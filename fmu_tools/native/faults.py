"""The words for what went wrong with an instance, and the log that goes with them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from fmu_tools.errors import FmuError, InputError
from fmu_tools.native.layout import Call, Status
from fmu_tools.reading.description import Scalar, Variable
from fmu_tools.shard import InstanceSpec
from fmu_tools.wine.endings import crash

# Marks the lines that came through an instance's logger, so that others' can be left out.
_MARK = b"\x1e"
# Ends the mark of a message whose status is Discard or worse.
_COMPLAINT = b"!"
# Marks the line in which a process says why it ends. No instance has this name.
_LAST_WORDS = _MARK + b"?" + _MARK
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
    Call.SET_CLOCK: ("", "SetClock"),
    Call.GET_STATUS: ("GetBooleanStatus", ""),
    Call.SET_LOGGING: ("SetDebugLogging", "SetDebugLogging"),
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

_CAUSES = {
    Status.DISCARD: "the FMU returned Discard: it did not finish the call",
    Status.FAILED: "the FMU returned Error",
    Status.FATAL: "the FMU returned Fatal",
    Status.PENDING: "the FMU returned Pending, though no asynchronous step was asked for",
    Status.NOT_FINITE: "the output is NaN or has overflowed, though the status was OK",
    Status.TERMINATED: "the FMU asked to end the simulation",
    Status.RETURNED_EARLY: "the FMU returned before the end of the step, though that was not "
    "allowed",
    Status.SOLVER_FAILED: "the solver cannot go on: the derivatives are NaN, are refused, or grow "
    "without bound",
    Status.ENDLESS: "the model does not reach the end of the step: it chatters between events, or "
    "oscillates too fast for a step so long",
    Status.PAST_STOP: "the step would pass the stop time",
    Status.BAD_INPUT: "the input to be set is NaN or infinite",
    Status.NO_INSTANCE: "the FMU refused to make an instance",
}
# For the other failures, what may help depends on the call, the FMU and its log.
_REMEDIES = {
    Status.PENDING: "Export the FMU without asynchronous steps.",
    Status.TERMINATED: "An agent must be able to run on. Remove the model's stop condition, or "
    "set an `input_range` that avoids it.",
    Status.RETURNED_EARLY: "Export the FMU without early return.",
    Status.ENDLESS: "Give the model's switches some hysteresis, or its oscillation some damping.",
    Status.BAD_INPUT: "The loop around this agent has diverged. Check its `sign`, and the gains.",
}
_VENDOR = "Otherwise send this message to the FMU's vendor."
# A banner names a licence too, so the line must also say that something is amiss.
_LICENCE = re.compile(
    r"^(?=.*licen[cs]).*\b(no|not|cannot|unable|unlicensed|invalid|missing|expired?|denied|"
    r"fail\w*|error|require\w*|need\w*|without( \w+){0,3} licen\w*)\b",
    re.IGNORECASE | re.MULTILINE,
)


def call_name(spec: InstanceSpec, call: int) -> str:
    """Return the standard's name for a call to this instance."""
    call = Call(call)
    if call in _ACTIVITIES:
        return _ACTIVITIES[call]
    version = spec.fmu.fmi_version
    name = f"fmi{version}{_FUNCTIONS[call][version - 2]}"
    if name in ("fmi3Set", "fmi3Get"):
        ports = spec.locate("input" if call == Call.SET_INPUT else "output")
        return " or ".join(dict.fromkeys(name + variable.type for variable, _ in ports))
    if name == "fmi3Instantiate":
        return name + spec.fmu.kind.title().replace("-", "")
    return name


def status_error(spec: InstanceSpec, status: int, call: int, time: float, log: bytes) -> FmuError:
    cause, remedy = _CAUSES[Status(status)], _REMEDIES.get(Status(status))
    if status == Status.PAST_STOP:
        cause += f", which is {spec.elapsed(spec.stop):g} s after the start"
        remedy = "Raise this agent's `stop_time`, or leave it out."
        if spec.stop_time is None:
            remedy = "Simulate a shorter time. No later stop time passed the FMU's trial."
    error = instance_error(spec, cause, call, time, log, remedy=remedy)
    error.explained |= status in (Status.PAST_STOP, Status.BAD_INPUT, Status.ENDLESS)
    return error


def instance_error(
    spec: InstanceSpec,
    cause: str,
    call: int,
    time: float,
    log: bytes,
    *,
    remedy: str | None = None,
    hung: bool = False,
) -> FmuError:
    """`time` is on the FMU's clock. Without a `remedy`, one is chosen that fits the call."""
    tail = log_tail(log, spec.name)
    if remedy is None and _LICENCE.search(tail):
        remedy = "The FMU asks for a licence. Make one available on the machine that runs it."
        if spec.fmu.under_wine:
            remedy += (
                " Under Wine, that takes a file or a server that an environment variable names. "
                "Otherwise run it on Windows, or ask its vendor for an FMU that needs none."
            )
    error = FmuError(
        cause,
        agent=spec.name,
        call=call_name(spec, call),
        time=spec.elapsed(time),
        remedy=remedy or _advice(spec, Call(call), time, has_log=bool(tail), hung=hung),
        log=tail,
    )
    error.hung = hung
    error.explained = _MARK + instance_name(spec.name) + _COMPLAINT + _MARK in log
    return error


def _advice(spec: InstanceSpec, call: Call, time: float, *, has_log: bool, hung: bool) -> str:
    """Name only what can bear on this call: no step is to blame before one has been taken."""
    fmu, advice = spec.fmu, []
    if hung:
        advice.append("If the FMU is only slow, raise `--timeout`.")
    if hung and spec.stop_time is not None:
        advice.append("Some FMUs work in proportion to their stop time: leave `stop_time` out.")
    if has_log and not hung:
        advice.append("See to what the FMU's log names.")
    if call in (Call.LOAD, Call.INSTANTIATE):
        if fmu.interface.needs_tool:
            advice.append("Install the tool that the FMU says it needs in order to run.")
    elif call > Call.INSTANTIATE:
        if spec.values:
            advice.append("Check the agent's parameters.")
    else:
        end = fmu.description.default_stop
        # A step is seldom longer than the run before it, so this one may have passed the end.
        if spec.stop_time is None and end is not None and (spec.origin + end) / 2 <= time <= end:
            advice.append(f"If the model ends with its default run, set `stop_time = {end:.15g}`.")
        own_solver = fmu.kind == "co-simulation" and spec.internal_step is None
        step = " or a smaller `step`" if own_solver else ""
        advice.append(
            f"Check the agent's parameters, and set `input_range`{step} if the model has limits."
        )
    if fmu.under_wine:
        advice.append("Try it on Windows, in case Wine is at fault.")
    return " ".join([*advice, _VENDOR]) if advice else "Send this message to the FMU's vendor."


def lost_value_error(
    spec: InstanceSpec, variable: Variable, given: Sequence[Scalar], found: Sequence[Scalar]
) -> InputError:
    wanted, kept = (list(values) if variable.dimensions else values[0] for values in (given, found))
    remedy = "Set a parameter that determines it, or export the FMU with this value as its default."
    return InputError(
        f"the FMU does not keep the value of {variable.name!r}: it was given {wanted!r:.80}, and "
        f"has {kept!r:.80}",
        place=f"agent {spec.name!r}, {spec.fmu.path}",
        remedy=remedy,
    )


def instance_name(agent: str) -> bytes:
    """Return a name that is safe in the format strings and file names that FMUs put it in."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", agent)[:100].encode()


def write_log(instance: bytes | None, status: int, message: bytes | None) -> None:
    """Add a logger's message to standard error, which in a child process is the log file."""
    name = (instance or b"").partition(b".")[0]
    tag = _MARK + name + (_COMPLAINT if status >= Status.DISCARD else b"") + _MARK
    os.write(2, b"".join(tag + line + b"\n" for line in (message or b"").splitlines()))


def die(cause: str, said: bytes = b"") -> NoReturn:
    """End this process as a crash would, and have the supervisor report that the FMU did `cause`.

    What it `said` goes into its log.
    """
    write_log(None, Status.FAILED, said)
    os.write(2, b"\n" + _LAST_WORDS + cause.encode(errors="replace") + b"\n")
    os._exit(1)


def die_if_crashed(error: OSError) -> None:
    """On Windows, ctypes turns a crash into an OSError, and would carry on in damaged memory."""
    code = (getattr(error, "winerror", None) or 0) & 0xFFFFFFFF
    if str(error).startswith("exception: "):
        die(f"crashed with {error}")
    # The system's own errors have small numbers.
    if code > 0xFFFF:
        die(crash(code))


def last_words(log: bytes) -> str | None:
    """Return the cause that `die` was given."""
    _, found, rest = log.rpartition(_LAST_WORDS)
    return rest.splitlines()[0].decode(errors="replace") if found else None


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
            tag = tag.removesuffix(_COMPLAINT)
            line = before + (message if not tag or own in (None, tag) else b"")
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
        text = "".join(char if char.isprintable() else " " for char in text[:_LINE_LENGTH])
        if text.strip() and (shown := "  " + text.rstrip()) not in lines[-1:]:
            lines.append(shown)
        if len(lines) == _TAIL_LINES:
            break
    return "\n".join(reversed(lines))
