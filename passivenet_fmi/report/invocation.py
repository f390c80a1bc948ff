"""How a job was started. Only the pages say so, since result.json is the same in a repeat."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import datetime
from os import PathLike, fspath
from pathlib import Path

_MOST_BYTES = 40_000


def _now() -> str:
    return datetime.now().astimezone().isoformat(" ", "minutes")


def _working_folder() -> str:
    try:
        return str(Path.cwd())
    except OSError:
        return "a folder that has been removed"


@dataclass(frozen=True)
class Invocation:
    """`arguments` follow the word `passivenet`. `text` is the start of the file `scenario`.

    `out` is the folder of the results, as seen from the working `folder`.
    """

    arguments: tuple[str, ...] = ()
    scenario: str | None = None
    text: str | None = None
    out: str = "DIR"
    folder: str = field(default_factory=_working_folder)
    date: str = field(default_factory=_now)

    @property
    def command(self) -> str | None:
        return command(*self.arguments) if self.arguments else None

    def reading(self, scenario: str | PathLike[str]) -> "Invocation":
        """Read the file now, since it may be edited while the job runs."""
        try:
            if not (path := Path(scenario)).is_file():
                return self
            with path.open("rb") as file:
                start = file.read(_MOST_BYTES + 1)
        except (OSError, TypeError, ValueError):
            return self  # Loading the scenario says why.
        text = start[:_MOST_BYTES].decode("utf-8-sig", "replace")
        return replace(self, scenario=str(path), text=text + "\n…" * (len(start) > _MOST_BYTES))


_CURRENT: ContextVar[Invocation | None] = ContextVar("invocation", default=None)


def command(*arguments: str) -> str:
    return shlex.join(["passivenet", *arguments])


def describe(name: str, subject: object = None, **options: object) -> Invocation:
    """What was typed; or for a call from Python on the file `subject`, what would do the same."""
    given = {key: _as_argument(value) for key, value in options.items() if value is not None}
    flags = [word for key, text in given.items() for word in (f"--{key.replace('_', '-')}", text)]
    arguments = () if subject is None else (name, _as_argument(subject), *flags)
    return replace(_CURRENT.get() or Invocation(arguments), out=given.get("out", "DIR"))


def _as_argument(value: object) -> str:
    """A path must not be taken for a flag."""
    text = fspath(value) if isinstance(value, PathLike) else value
    return f"./{text}" if isinstance(text, str) and text.startswith("-") else f"{text!s:.4096}"


@contextmanager
def invoked(invocation: Invocation) -> Iterator[None]:
    """The command line says this of all that it calls."""
    token = _CURRENT.set(invocation)
    try:
        yield
    finally:
        _CURRENT.reset(token)
