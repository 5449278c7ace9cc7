"""Reads what was recorded, whether or not a runtime is still adding to it."""

import json
import math
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drivers.problems import InputError
from runtime.control.arrays import Array
from runtime.store import database as state
from runtime.store import frames, history
from runtime.store.sqlite import reading

_MOST_SCANS, _MOST_BUCKETS = 3000, 6000  # rows read for one trend
_PAGE = 2000  # rows at a time, since a long read would keep the writer's log from being emptied
AUDIT_COLUMNS = ("time", "user", "origin", "loop", "action", "subject", "old", "new", "comment")
EVENT_COLUMNS = ("time", "loop", "level", "name", "text")


class Stream(NamedTuple):
    loop: str
    scan: float
    names: list[str]
    sample: bytes


class Trend(NamedTuple):
    times: Array
    step: float  # the time that one point stands for
    lows: dict[str, Array]
    highs: dict[str, Array]


class Recorded(NamedTuple):
    time: float
    scan: float
    content: dict[str, Any]


class Archive:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._streams: dict[int, Stream] = {}

    @classmethod
    @contextmanager
    def opened(cls, state_dir: Path) -> Iterator["Archive"]:
        """Raises InputError, whose cause is any error of SQLite's."""
        with _connected(state_dir / history.NAME, history.MIGRATIONS) as database:
            yield cls(database)

    def latest_time(self) -> float:
        return history.latest_time(self._database)

    def names(self) -> dict[str, list[str]]:
        """The series of each loop that has any."""
        found: dict[str, dict[str, None]] = {}
        for loop, names in self._database.execute("SELECT loop, names FROM streams ORDER BY id").fetchall():
            found.setdefault(loop, {}).update(dict.fromkeys(json.loads(names)))
        return {loop: list(names) for loop, names in found.items()}

    def trend(self, loop: str, start: float, end: float, scan: float, points: int) -> Trend:
        """At most ``points`` of them, each with the lowest and highest that every series was."""
        span, widths = end - start, history.widths_for(scan)
        if span <= _MOST_SCANS * scan or not widths:
            step, query = scan, "SELECT time, stream, numbers, numbers FROM scans WHERE loop = ?"
        else:
            step = next((width for width in widths if span <= _MOST_BUCKETS * width), widths[-1])
            query, start = (
                f"SELECT time, stream, lows, highs FROM trends WHERE loop = ? AND width = {step}",
                start - step,
            )
        rows = self._database.execute(
            f"{query} AND time > ? AND time <= ? ORDER BY time", (loop, start, end)
        ).fetchall()
        times = np.array([row[0] for row in rows], dtype=float)
        lows, highs = (self._columns([(row[1], row[place]) for row in rows]) for place in (2, 3))
        if len(rows) > points:
            step = max(step, span / points)
            firsts = np.flatnonzero(np.diff((times - start) // step, prepend=-1))
            lows = {name: np.fmin.reduceat(own, firsts) for name, own in lows.items()}
            highs = {name: np.fmax.reduceat(own, firsts) for name, own in highs.items()}
            times = times[firsts]
        return Trend(times, step, lows, highs)

    def numbers(self, loop: str, start: float, end: float) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Every scan's times and series, a page at a time."""
        for rows in self._pages("stream, numbers", loop, start, end):
            yield np.array([row[0] for row in rows]), self._columns([row[2:] for row in rows])

    def records(self, loop: str, start: float, end: float) -> Iterator[Recorded]:
        """In the order in which they ran, from the last start of the runtime before ``start`` that is still kept."""
        between = "FROM scans WHERE loop = ? AND time >= ? AND time <= ?"
        first, last = self._database.execute(f"SELECT min(id), max(id) {between}", (loop, start, end)).fetchone()
        if first is None:
            return
        row = self._database.execute("SELECT time, stream, body FROM scans WHERE id = ?", (first,)).fetchone()
        back = self._recorded(*row).content["number"]
        earlier = "SELECT min(id) FROM (SELECT id FROM scans WHERE +loop = ? AND id <= ? ORDER BY id DESC LIMIT ?)"
        (first,) = self._database.execute(earlier, (loop, first, back + 1)).fetchone()
        page = (
            f"SELECT id, time, stream, body FROM scans WHERE +loop = ? AND id BETWEEN ? AND ? ORDER BY id LIMIT {_PAGE}"
        )
        while rows := self._database.execute(page, (loop, first, last)).fetchall():
            yield from (self._recorded(*row[1:]) for row in rows)
            first = rows[-1][0] + 1

    def latest_records(self, loop: str, most: int) -> Iterator[Recorded]:
        """Newest first, by the order in which they ran."""
        latest = "SELECT id FROM scans WHERE loop = ? ORDER BY id DESC LIMIT ?"
        query = f"SELECT time, stream, body FROM scans WHERE id IN ({latest}) ORDER BY id DESC"
        return (self._recorded(*row) for row in self._database.execute(query, (loop, most)).fetchall())

    def record_at(self, loop: str, time: float, step: int = 0) -> Recorded | None:
        """The last scan up to ``time``; or with a ``step`` of -1 or 1, the one before or after it."""
        test, order = {-1: ("<", "DESC"), 0: ("<=", "DESC"), 1: (">", "ASC")}[step]
        query = f"SELECT time, stream, body FROM scans WHERE loop = ? AND time {test} ? ORDER BY time {order} LIMIT 1"
        row = self._database.execute(query, (loop, time)).fetchone()
        return self._recorded(*row) if row else None

    def events(
        self, start: float, end: float, loop: str | None, latest: int | None = None, before: int | None = None
    ) -> list[dict[str, Any]]:
        return _rows(self._database, "events", EVENT_COLUMNS, (start, end), loop, latest, before)

    def _pages(self, columns: str, loop: str, start: float, end: float) -> Iterator[list[Any]]:
        query = f"SELECT time, id, {columns} FROM scans WHERE loop = ? AND (time, id) > (?, ?) AND time <= ?"
        after = start, -1
        while rows := self._database.execute(
            f"{query} ORDER BY time, id LIMIT {_PAGE}", (loop, *after, end)
        ).fetchall():
            yield rows
            after = rows[-1][:2]

    def _recorded(self, time: float, stream: int, body: bytes) -> Recorded:
        own = self._stream(stream)
        return Recorded(time, own.scan, frames.opened(body, own.sample))

    def _stream(self, number: int) -> Stream:
        if number not in self._streams:
            query = "SELECT loop, scan, names, sample FROM streams WHERE id = ?"
            if (row := self._database.execute(query, (number,)).fetchone()) is None:
                raise InputError("the oldest history was dropped while it was being read: try again")
            loop, scan, names, sample = row
            self._streams[number] = Stream(loop, scan, json.loads(names), sample)
        return self._streams[number]

    def _columns(self, rows: Sequence[tuple[int, bytes]]) -> dict[str, Array]:
        streams = np.array([stream for stream, _ in rows])
        columns: dict[str, Array] = {}
        for stream in np.unique(streams).tolist():
            places, names = np.flatnonzero(streams == stream), self._stream(stream).names
            table = np.frombuffer(b"".join(rows[place][1] for place in places.tolist()), "<f4").reshape(
                len(places), len(names)
            )
            for name, values in zip(names, table.T, strict=True):
                if name not in columns:
                    columns[name] = np.full(len(rows), math.nan)
                columns[name][places] = values
        return columns


def audit_trail(
    state_dir: Path, start: float, end: float, loop: str | None, latest: int | None = None, before: int | None = None
) -> list[dict[str, Any]]:
    with _connected(state_dir / state.NAME, state.MIGRATIONS) as database:
        return _rows(database, "audit", AUDIT_COLUMNS, (start, end), loop, latest, before)


def _rows(
    database: sqlite3.Connection,
    table: str,
    columns: Sequence[str],
    span: tuple[float, float],
    loop: str | None,
    latest: int | None,
    before: int | None,
) -> list[dict[str, Any]]:
    """Oldest first; or the ``latest`` so many, newest first and each with its id, of those ``before`` an id.

    The order is that in which they were written, since the date may have been set back.
    """
    tests, order = "time BETWEEN ? AND ? AND loop = coalesce(?, loop)", "id"
    if before is not None:
        tests += f" AND id < {before:d}"
    if latest is not None:  # + reads from the table's end, where the index by time would have every row sorted
        columns, tests, order = (*columns, "id"), f"+{tests}", f"id DESC LIMIT {latest:d}"
    rows = database.execute(f"SELECT {', '.join(columns)} FROM {table} WHERE {tests} ORDER BY {order}", (*span, loop))
    return [dict(zip(columns, row, strict=True)) for row in rows.fetchall()]


@contextmanager
def _connected(path: Path, migrations: Sequence[str]) -> Iterator[sqlite3.Connection]:
    try:
        with closing(reading(path, migrations)) as database:
            yield database
    except (sqlite3.Error, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}): check the disk and its permissions") from error
