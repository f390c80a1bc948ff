"""How the process ends: one message, an exit status, and no earlier verdict left behind."""

import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from fmu_tools.errors import InputError, PassivenetError
from passivenet_fmi.cli.terminal import say

GOAL_FAILS, BAD_INPUT, RUN_FAILED, INTERRUPTED = 1, 2, 3, 130

_FLAGS = ("--json", "--fresh", "--quiet", "-q", "--")


def results_folder(out: Path | None, subject: Path) -> Path:
    return Path("results", subject.stem) if out is None else out


@contextmanager
def guarded(arguments: Sequence[str]) -> Iterator[None]:
    """Turn every failure into a message and an exit status."""
    status = 0
    try:
        with _terminate_as_interrupt():
            yield
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else 0
    except KeyboardInterrupt:
        status = INTERRUPTED
    except PassivenetError as error:
        say(f"error: {error}", err=True)
        status = BAD_INPUT if isinstance(error, InputError) else RUN_FAILED
    except MemoryError:
        say("error: out of memory.\nUse fewer --workers, or a longer --interval.", err=True)
        status = RUN_FAILED
    except Exception as error:
        say(_describe_fault(error), err=True)
        status = RUN_FAILED
    if status == INTERRUPTED:
        measures = bool(arguments) and arguments[0] in ("run", "probe")
        kept = " Finished experiments are stored for the next run." if measures else ""
        say(f"Interrupted.{kept}", err=True)
    if status in (BAD_INPUT, RUN_FAILED):
        _set_aside_results(arguments)
    sys.exit(status)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """A CI job that is cancelled gets the same clean-up as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _describe_fault(error: Exception) -> str:
    import tempfile
    import traceback

    from fmu_tools.files import cache_folder

    message = f"error: passivenet itself failed: {type(error).__name__}: {error}\n"
    try:
        with tempfile.NamedTemporaryFile(
            "w", encoding="utf-8", dir=cache_folder("faults"), suffix=".txt", delete=False
        ) as log:
            log.write("".join(traceback.format_exception(error)))
    except (OSError, InputError) as second:
        return message + f"Please report this. The details could not be saved: {second}"
    return message + f"Please report this, with the file {log.name}."


def _set_aside_results(arguments: Sequence[str]) -> None:
    """A failed `run` leaves no verdict. It may be its arguments that failed, so read loosely."""
    if not arguments or arguments[0] != "run":
        return
    out, subject = None, None
    for before, word in pairwise(arguments):
        follows_option = before.startswith("-") and "=" not in before and before not in _FLAGS
        if before == "--out" or word.startswith("--out="):
            out = Path(word.removeprefix("--out="))
        elif subject is None and not word.startswith("-"):
            is_named = word.lower().endswith(".toml")
            subject = Path(word) if is_named or not follows_option else None
    folder = out if subject is None else results_folder(out, subject)
    from passivenet_fmi.report.folder import has_verdict
    from passivenet_fmi.report.write import clear_results

    if folder is not None and has_verdict(folder):
        try:
            clear_results(folder)
        except InputError:
            say(f"{folder / 'result.json'} is from an earlier run, and cannot be moved.", err=True)
