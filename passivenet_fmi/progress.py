"""How far a job has got. It goes through `logging`, and the command line draws it as a bar."""

import logging

log = logging.getLogger(__name__)


def announce(phase: str) -> None:
    log.info("%s", phase)


def agents(count: int) -> str:
    return "1 agent" if count == 1 else f"{count:,} agents"


def advance(done: float, total: float | None, text: str) -> None:
    """Say how much of the present phase is done, in figures and in words."""
    log.debug("%s", text, extra={"done": done, "total": total})
