"""The words for how a Windows process ended, and for why a library does not load in it."""

import re
import signal

_WINE_STUB, _DELAYED_LIBRARY, _STACK_OVERFLOW = 0x80000100, 0xC06D007E, 0xC00000FD
_EXCEPTIONS = {
    0x80000003: "a breakpoint",
    0xC0000005: "an access violation",
    0xC000001D: "an illegal instruction",
    0xC000008E: "a floating-point division by zero",
    0xC0000090: "an invalid floating-point operation",
    0xC0000094: "an integer division by zero",
    _STACK_OVERFLOW: "a stack overflow",
    0xC0000374: "a damaged heap",
    0xC0000409: "abort, or a failed check of its C runtime",
    0xC0000417: "an invalid argument to its C runtime",
    0xE06D7363: "an uncaught C++ exception",
    0x20474343: "an uncaught C++ exception",
}
_ABORT_STATUS = 3
# Wine's messages on the crashes that pass the host's handler by.
_UNHANDLED = re.compile(
    rb"(?:wine: |:err:seh:\w+ )Unhandled (?:exception (?:code |0x)([0-9a-f]{8})|(.+?) (?:on|at) )"
)
_UNIMPLEMENTED = re.compile(rb"wine: Unimplemented function (\S+) called")
_OVERFLOW = re.compile(rb":err:\w+:\w+ stack overflow")
_NOT_FOUND = re.compile(rb":err:module:\w+ (?:Loading l|L)ibrary (\S+) \(which is needed by")
# The debug runtimes come only with Visual Studio.
_DEBUG_RUNTIME = re.compile(r"(ucrtbase|(msvc[pr]|vcruntime|concrt)\d+(_\d)?)d\.dll", re.IGNORECASE)


def crash(code: int, detail: str = "") -> str:
    """Continue "the FMU …" for a Windows exception."""
    if code == _WINE_STUB:
        return f"called a function that this Wine lacks ({detail.rstrip('.')})"
    if code == _DELAYED_LIBRARY and detail:
        return f"needs the Windows library {detail}, which Wine cannot find"
    known = f" ({_EXCEPTIONS[code]})" if code in _EXCEPTIONS else ""
    return f"crashed with exception {code:#x}{known}"


def ending(status: int) -> str:
    """Continue "the FMU …" for a process's status, which is negative after a signal."""
    if status >= 0x80000000 or status in _EXCEPTIONS:
        return crash(status)
    if status >= 0:
        return f"called exit with status {status}"
    if -status == signal.SIGKILL:
        return "was killed, perhaps for lack of memory"
    names = {number.value: number.name for number in signal.Signals}
    return f"crashed with {names.get(-status, -status)} ({signal.strsignal(-status)})"


def ending_under_wine(status: int, log: bytes) -> str:
    """Like `ending`. Wine cuts an exception's code to the eight bits that a status has here."""
    if found := _UNHANDLED.search(log):
        return (
            crash(int(found[1], 16))
            if found[1]
            else f"crashed with an unhandled {found[2].decode(errors='replace')}"
        )
    if found := _UNIMPLEMENTED.search(log):
        return crash(_WINE_STUB, found[1].decode(errors="replace"))
    if _OVERFLOW.search(log):
        return crash(_STACK_OVERFLOW)
    return "called abort, or exit with status 3" if status == _ABORT_STATUS else ending(status)


def load_failure(error: int, log: bytes) -> tuple[str, str]:
    """Return the cause and the remedy, from LoadLibrary's error and what Wine logged meanwhile."""
    # Wine names each library that failed for want of another. The first is the one that it lacks.
    found = _NOT_FOUND.search(log)
    if found is None:
        why = {193: "it is damaged, or no 64-bit DLL", 1114: "its start-up code failed"}
        return (
            f"the FMU's library cannot be loaded under Wine: "
            f"{why.get(error, 'LoadLibrary failed')} (Windows error {error})",
            "Try it on Windows. If it fails there too, ask its vendor for a sound copy.",
        )
    name = found[1].decode(errors="replace")
    cause = f"the FMU needs the Windows library {name}, which neither it nor Wine has for 64 bits"
    if _DEBUG_RUNTIME.fullmatch(name):
        return cause, "It is a debug build, for Visual Studio. Ask its vendor for a release build."
    return cause, (
        f"Put {name} in a folder that the environment variable WINEPATH names (separate "
        "several with ;), or ask the vendor for an FMU that includes it."
    )
