"""The measurement store: every finished measurement, in one SQLite file."""

import json
import sqlite3
import time
import uuid
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

from fmu_tools.errors import InputError

FORMAT = 1
T = TypeVar("T")

# Nothing here uses `designs`, but release 0.1.0 takes a store without it for a damaged one.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS measurements (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    agent TEXT NOT NULL,
    kind TEXT NOT NULL,
    request TEXT NOT NULL,
    outcome TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    UNIQUE (agent, kind, request)
);
CREATE TABLE IF NOT EXISTS designs (key TEXT PRIMARY KEY, last_measurement INTEGER NOT NULL);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_DAMAGE = {sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR}
_BUSY_SECONDS = 60.0


class Key(NamedTuple):
    """`agent` stands for every setting that can change a result; `request` is JSON."""

    agent: str
    kind: str
    request: str


class _DamagedRowError(Exception):
    pass


class Store:
    """Outcomes by key, as JSON. Several processes may use one store at once.

    A damaged file is renamed, a new one is begun, and `warnings` says so.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._connection: sqlite3.Connection | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def get(self, keys: Iterable[Key]) -> dict[Key, Any]:
        """The outcomes of those keys that are stored."""
        wanted = list(keys)
        query = "SELECT outcome, checksum FROM measurements WHERE agent=? AND kind=? AND request=?"
        return self._use(
            lambda database: {
                key: _verified(key, *row) for key in wanted for row in database.execute(query, key)
            }
        )

    def put(self, outcomes: dict[Key, Any]) -> None:
        """Commit the outcomes at once."""
        texts = {key: json.dumps(outcome) for key, outcome in outcomes.items()}
        rows = [(*key, text, _checksum(key, text)) for key, text in texts.items()]
        query = "INSERT OR IGNORE INTO measurements VALUES (NULL, ?, ?, ?, ?, ?)"
        self._use(lambda database: database.executemany(query, rows))

    def forget(self, agents: Iterable[str]) -> None:
        """Drop what is stored about these agents, so that they are measured again."""
        rows = [(agent,) for agent in agents]
        self._use(
            lambda database: database.executemany("DELETE FROM measurements WHERE agent=?", rows)
        )

    def _use(self, action: Callable[[sqlite3.Connection], T], *, may_set_aside: bool = True) -> T:
        try:
            self._connection = self._connection or self._connect()
            with self._connection:
                return action(self._connection)
        except (sqlite3.Error, _DamagedRowError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code not in _DAMAGE or not may_set_aside:
                raise InputError(
                    f"the measurement store cannot be used: {error}",
                    place=str(self.path),
                    remedy="Check that the folder can be written and has room, or set "
                    "PASSIVENET_CACHE to another on a local disk.",
                ) from error
            self._set_aside(str(error))
        return self._use(action, may_set_aside=False)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, timeout=_BUSY_SECONDS)
        try:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > FORMAT:
                raise InputError(
                    f"the measurement store has format {version}; this release reads {FORMAT}",
                    place=str(self.path),
                    remedy="Upgrade passivenet-fmi, or set PASSIVENET_CACHE to another folder.",
                )
            _use_write_ahead_log(connection)
            if version < FORMAT:
                connection.executescript(_SCHEMA)
        except BaseException:
            connection.close()
            raise
        return connection

    def _set_aside(self, cause: str) -> None:
        self.__exit__()
        aside = self.path.with_name(f"{self.path.name}.damaged-{uuid.uuid4().hex[:8]}")
        for suffix in ("", "-wal", "-shm"):
            # The journals exist only at times, and another run may have moved the store first.
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{aside}{suffix}")
        self.warnings.append(
            f"The measurement store was damaged ({cause}). It is kept as {aside}, and the agents "
            "are measured again."
        )


def _use_write_ahead_log(connection: sqlite3.Connection) -> None:
    # SQLite does not wait for the lock that this change needs.
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
    connection.execute("PRAGMA synchronous = NORMAL")


def _checksum(key: Key, text: object) -> int:
    return zlib.crc32("\n".join([*map(str, key), str(text)]).encode())


def _verified(key: Key, text: str, checksum: int) -> Any:
    # SQLite does not notice a changed digit, and a guarantee may rest on this one.
    if _checksum(key, text) != checksum:
        raise _DamagedRowError("a measurement does not match its checksum")
    return json.loads(text)
