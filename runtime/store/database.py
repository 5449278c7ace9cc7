"""The state file: its schema, and plain blocking access to it."""

import json
import sqlite3
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import structlog

from drivers.problems import InputError
from runtime.loops.controller import Learned
from runtime.scan.sink import Entry, Restored
from runtime.site.adjust import Change
from runtime.store.sqlite import is_damage, migrate, set_file_aside

NAME = "state.db"
MIGRATIONS = (
    """
    CREATE TABLE changes (
        loop TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, time REAL NOT NULL, PRIMARY KEY (loop, name));
    CREATE TABLE models (
        loop TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, time REAL NOT NULL, PRIMARY KEY (loop, name));
    CREATE TABLE set_aside (
        source TEXT NOT NULL, loop TEXT NOT NULL, name TEXT NOT NULL, body TEXT NOT NULL, time REAL NOT NULL,
        why TEXT NOT NULL);
    """,
    """
    CREATE TABLE audit (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, user TEXT NOT NULL, origin TEXT NOT NULL, comment TEXT NOT NULL,
        loop TEXT NOT NULL, action TEXT NOT NULL, subject TEXT NOT NULL, old, new);
    CREATE INDEX audit_by_time ON audit (time);
    CREATE TABLE alarms (body TEXT NOT NULL);
    """,
    "CREATE TABLE engaged (loop TEXT PRIMARY KEY);",
)
_MOST_ENTRIES = 100_000  # of the audit trail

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
                if isinstance(error, sqlite3.Error) and not is_damage(error):
                    raise
                self._set_file_aside(error)
                self.restored = self._open()
        except (sqlite3.Error, OSError) as error:
            raise InputError(f"{path}: cannot be opened ({error}): check the disk and its permissions") from None

    def save_change(self, loop: str, name: str, change: Change, entry: tuple[float, Entry] | None = None) -> None:
        with self._connection:
            if entry:
                self._note(*entry)
            self._put("changes", {(loop, name): change._asdict()})

    def note(self, date: float, entry: Entry) -> None:
        with self._connection:
            self._note(date, entry)

    def save_alarms(self, alarms: Sequence[Mapping[str, Any]], engaged: Collection[str]) -> None:
        with self._connection as database:
            database.execute("DELETE FROM alarms")
            database.executemany("INSERT INTO alarms VALUES (?)", [(json.dumps(alarm),) for alarm in alarms])
            database.execute("DELETE FROM engaged")
            database.executemany("INSERT INTO engaged VALUES (?)", [(loop,) for loop in engaged])

    def save_models(self, parts: Mapping[tuple[str, str], Learned]) -> None:
        """By loop and name."""
        self._put("models", {key: part._asdict() for key, part in parts.items()})

    def set_aside(self, table: str, loop: str, name: str, why: str) -> None:
        with self._connection as database:
            row = f"FROM {table} WHERE loop = ? AND name = ?"
            database.execute(
                f"INSERT INTO set_aside SELECT ?, loop, name, body, time, ? {row}", (table, why, loop, name)
            )
            database.execute(f"DELETE {row}", (loop, name))

    def close(self) -> None:
        self._connection.close()

    def _note(self, date: float, entry: Entry) -> None:
        row = date, *entry.by, *entry[1:]
        added = self._connection.execute("INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row)
        self._connection.execute("DELETE FROM audit WHERE id <= ?", ((added.lastrowid or 0) - _MOST_ENTRIES,))

    def _put(self, table: str, bodies: Mapping[tuple[str, str], object]) -> None:
        rows = [(*key, json.dumps(body), time.time()) for key, body in bodies.items()]
        with self._connection as database:
            database.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?)", rows)

    def _open(self) -> Restored:
        self._connection = database = sqlite3.connect(self.path, check_same_thread=False)
        try:
            database.execute("PRAGMA synchronous = EXTRA")  # a commit then outlives a power cut too
            migrate(database, self.path, MIGRATIONS)
            if (verdict := database.execute("PRAGMA quick_check").fetchone()[0]) != "ok":
                raise ValueError(verdict)
            changes: dict[str, dict[str, Change]] = {}
            models: dict[str, dict[str, Learned]] = {}
            for loop, name, body in database.execute("SELECT loop, name, body FROM changes ORDER BY rowid"):
                changes.setdefault(loop, {})[name] = Change(**json.loads(body))
            for loop, name, body in database.execute("SELECT loop, name, body FROM models ORDER BY rowid"):
                models.setdefault(loop, {})[name] = Learned(**json.loads(body))
            alarms = [json.loads(body) for (body,) in database.execute("SELECT body FROM alarms ORDER BY rowid")]
            engaged = [loop for (loop,) in database.execute("SELECT loop FROM engaged")]
            self.last_date = float(database.execute("SELECT coalesce(max(time), 0) FROM audit").fetchone()[0])
        except BaseException:
            database.close()
            raise
        return Restored(changes, models, alarms, engaged)

    def _set_file_aside(self, error: Exception) -> None:
        kept = set_file_aside(self.path)
        self.damage = f"{self.path} was damaged ({error}) and is kept as {kept.name}; the site file's values are in use"
        _log.error("state_damaged", text=self.damage)
