"""How far a job has got. It goes through `logging`, and the command line draws it as a bar."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)
_title = ContextVar("title", default="")


def announce(phase: str) -> None:
    log.info("%s%s", phase, _title.get())


@contextmanager
def titled(case: str) -> Iterator[None]:
    """Name this case in each phase that is announced meanwhile."""
    before = _title.set(f" ({case})")
    try:
        yield
    finally:
        _title.reset(before)


def agents(count: int) -> str:
    return "1 agent" if count == 1 else f"{count:,} agents"


def advance(done: float, total: float | None, text: str) -> None:
    """Say how much of the present phase is done, in figures and in words."""
    log.debug("%s", text, extra={"done": done, "total": total})
