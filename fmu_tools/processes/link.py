"""Ask a child to call a function, and hear its answer."""

import importlib
import logging
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle

from fmu_tools.archive import Fmu, add_to_cache, is_cached
from fmu_tools.processes.protocols import Child
from fmu_tools.processes.session import Session

Log = Callable[[str, int, str], None]


@dataclass(frozen=True)
class Report:
    """How a child fared with a job."""

    leaked: bool
    too_costly: bool = False
    fmu_seconds: float = 0.0


def log_here(name: str, level: int, message: str) -> None:
    logging.getLogger(name).log(level, "%s", message)


class Link:
    """One request at a time to one child. A `remote` child does not see this machine's files."""

    def __init__(self, child: Child, *, remote: bool = False, log: Log = log_here) -> None:
        self._child = child
        self._remote = remote
        self._log = log
        self._delivered: set[str] = set()
        self._unheard = 0

    def preload(self, modules: Sequence[str]) -> None:
        """Have the idle child import modules. Any failure shows when a job needs them."""
        self.ask(_import_all, modules)
        self._unheard += 1

    def ask(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._child.send(cloudpickle.dumps((function, arguments)))

    def ask_quickly(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Like `ask`, for a function and arguments that the plain pickle can handle."""
        self._child.send(pickle.dumps((function, arguments)))

    def answer(self, on_emit: Callable[[Any], None] | None = None) -> Any:
        """Return what the function returns, or raise what it raises, or ChildLost."""
        while True:
            kind, value = pickle.loads(self._child.receive())
            if kind in ("return", "raise") and self._unheard:
                self._unheard -= 1
                continue
            if kind == "return":
                return value
            if kind == "raise":
                raise value
            if kind == "log":
                self._log(*value)
            elif on_emit is not None:
                on_emit(value)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.ask(function, *arguments)
        return self.answer()

    def deliver(self, fmus: Iterable[Fmu]) -> None:
        """Send the FMUs that a remote child's machine has not got, by content."""
        if not self._remote:
            return
        for sha256, fmu in {fmu.sha256: fmu for fmu in fmus}.items():
            if sha256 not in self._delivered and not self.call(_has_fmu, sha256):
                self.call(_keep_fmu, fmu.archive.read_bytes())
            self._delivered.add(sha256)

    def close(self) -> None:
        self._child.close()


def _import_all(session: Session, modules: Sequence[str]) -> None:
    for module in modules:
        importlib.import_module(module)


def _has_fmu(session: Session, sha256: str) -> bool:
    return is_cached(sha256)


def _keep_fmu(session: Session, content: bytes) -> None:
    add_to_cache(content)
