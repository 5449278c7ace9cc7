"""The state file: its schema, and plain blocking access to it."""

import json
import sqlite3
import time
from collections.abc import Mapping
from pathlib import Path

import structlog

from drivers.problems import InputError
from runtime.loops.controller import Learned
from runtime.scan.station import Restored
from runtime.site.adjust import Change

# Migration N takes a file from version N to N + 1. Released ones never change.
_MIGRATIONS = (
    """
    CREATE TABLE changes (
        loop TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, time REAL NOT NULL, PRIMARY KEY (loop, name));
    CREATE TABLE models (
        loop TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, time REAL NOT NULL, PRIMARY KEY (loop, name));
    CREATE TABLE set_aside (
        source TEXT NOT NULL, loop TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, time REAL NOT NULL,
        why TEXT NOT NULL);
    """,
)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

_log = structlog.get_logger()


class Database:
    def __init__(self, path: Path) -> None:
        """Raises InputError if the file cannot be used. A damaged one is renamed, and a new one made."""
        self.path = path
        self.damage: str | None = None
        try:
            try:
                self.restored = self._open()
            except (sqlite3.DatabaseError, ValueError, KeyError, TypeError) as error:
                if getattr(error, "sqlite_errorcode", _DAMAGE[0]) & 0xFF not in _DAMAGE:
                    raise
                self._set_file_aside(error)
                self.restored = self._open()
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{path}: cannot be opened ({error}): check the disk and its permissions") from None

    def save_change(self, loop: str, name: str, change: Change) -> None:
        self._put("changes", loop, {name: change._asdict()})

    def save_model(self, loop: str, parts: Mapping[str, Learned]) -> None:
        self._put("models", loop, {name: part._asdict() for name, part in parts.items()})

    def set_aside(self, table: str, loop: str, name: str, why: str) -> None:
        with self._connection as database:
            row = f"FROM {table} WHERE loop = ? AND name = ?"
            database.execute(
                f"INSERT INTO set_aside SELECT ?, loop, name, body, time, ? {row}", (table, why, loop, name)
            )
            database.execute(f"DELETE {row}", (loop, name))

    def close(self) -> None:
        self._connection.close()

    def _put(self, table: str, loop: str, bodies: Mapping[str, object]) -> None:
        rows = [(loop, name, json.dumps(body), time.time()) for name, body in bodies.items()]
        with self._connection as database:
            database.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?)", rows)

    def _open(self) -> Restored:
        self._connection = database = sqlite3.connect(self.path, check_same_thread=False)
        try:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > len(_MIGRATIONS):
                raise InputError(f"{self.path}: a newer Millpilot wrote it: upgrade, or name another state_dir")
            database.execute("PRAGMA synchronous = EXTRA")  # a commit then outlives a power cut too
            for number, script in enumerate(_MIGRATIONS[version:], start=version + 1):
                database.executescript(f"BEGIN; {script} PRAGMA user_version = {number}; COMMIT;")
            if (verdict := database.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise ValueError(verdict)
            changes: dict[str, dict[str, Change]] = {}
            models: dict[str, dict[str, Learned]] = {}
            for loop, name, body in database.execute("SELECT loop, name, body FROM changes ORDER BY rowid"):
                changes.setdefault(loop, {})[name] = Change(**json.loads(body))
            for loop, name, body in database.execute("SELECT loop, name, body FROM models ORDER BY rowid"):
                models.setdefault(loop, {})[name] = Learned(**json.loads(body))
        except BaseException:
            database.close()
            raise
        return Restored(changes, models)

    def _set_file_aside(self, error: Exception) -> None:
        kept = self.path.with_name(f"{self.path.name}.damaged-{time.time_ns()}")
        self.path.rename(kept)
        self.damage = f"{self.path} was damaged ({error}) and is kept as {kept.name}; the site file's values are in use"
        _log.error("state_damaged", text=self.damage)
