"""The routes that show the present and the past. Whatever reads the disk or takes long is done in a thread."""

import asyncio
import json
import math
from collections.abc import Callable, Mapping
from functools import partial
from time import monotonic, sleep, thread_time
from typing import Any, TypeVar

import numpy as np
from aiohttp import web
from pydantic import Field

from drivers.problems import InputError
from runtime.console.access import RefusalError
from runtime.console.routing import Call, Given, Route
from runtime.control.arrays import Array
from runtime.loops.controller import Cause, Learned
from runtime.loops.settings import LoopSettings
from runtime.scan.sink import Scanned
from runtime.scan.station import Station
from runtime.scan.why import explained, sentence
from runtime.scan.worker import Worker
from runtime.store.archive import Archive, audit_trail
from runtime.store.recorder import Recorder

T = TypeVar("T")

_FRESH = 0.25  # real seconds for which browsers share one status
_MOST_WAITING = 100
_MOST_CURVES = 60
_LATEST = 1e12


class Span(Given):
    last: float = Field(3600, gt=0, le=1e8, description="how many seconds")
    end: float | None = Field(None, ge=0, le=_LATEST, description="seconds since 1970; by default, now")
    points: int = Field(600, ge=10, le=5000, description="the most to return")
    variables: str | None = Field(None, description="names, with commas between; by default, all")


class Moment(Given):
    at: float | None = Field(None, ge=0, le=_LATEST, description="seconds since 1970; by default, the latest scan")
    step: int = Field(0, ge=-1, le=1, description="-1 or 1 for the scan before or after")


class Listing(Given):
    loop: str | None = None
    end: float = Field(_LATEST, ge=0, le=_LATEST, description="seconds since 1970")
    most: int = Field(200, ge=1, le=2000)
    before: int | None = Field(None, ge=1, lt=2**63, description="the last id of one page, to get the next")


class Views:
    def __init__(self, station: Station, recorder: Recorder, worker: Worker) -> None:
        self._station, self._recorder, self._worker = station, recorder, worker
        self._status, self._status_at, self._gathering, self._waiting = "", -math.inf, asyncio.Lock(), 0
        self._rested_at = 0.0
        self._curves: dict[str, tuple[object, str]] = {}

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/api/status", "viewer", self.status),
            Route("GET", "/api/loops/{loop}/trend", "viewer", self.trend, Span),
            Route("GET", "/api/loops/{loop}/why", "viewer", self.why, Moment),
            Route("GET", "/api/loops/{loop}/responses", "viewer", self.responses),
            Route("GET", "/api/events", "viewer", self.events, Listing),
            Route("GET", "/api/audit", "viewer", self.audit, Listing),
        ]

    def forget_status(self) -> None:
        self._status_at = -math.inf

    async def status(self, call: Call[Given]) -> object:
        """The site, its links, its loops and the alarm list, as `millpilot status --json` prints them."""
        if "Authorization" in call.request.headers:
            return await self._station.status_in_turns()
        async with self._gathering:
            if monotonic() - self._status_at > _FRESH:
                self._status_at = monotonic()
                try:
                    self._status = json.dumps(await self._station.status_in_turns())
                except BaseException:
                    self.forget_status()
                    raise
        return web.json_response(text=self._status)

    async def trend(self, call: Call[Span]) -> object:
        """History as `times` and `series` of `low` and `high`, and the latest plan's `future`."""
        runner, given = self._station.runner(call.loop), call.given
        latest, scan = runner.latest, runner.supervisor.settings.scan
        end = self._station.date() if given.end is None else given.end
        then = self._station.date(latest.record.time) if latest else end
        wanted = None if given.variables is None else {"", *given.variables.split(",")}

        def work(archive: Archive) -> str:
            trend = archive.trend(call.loop, end - given.last, end, scan, given.points)
            names = [name for name in trend.lows if wanted is None or name.partition(".")[0] in wanted]
            series = {name: _band(trend.lows[name], trend.highs[name]) for name in names}
            courses = latest.proposal.account.future() if latest and latest.proposal.account else {}
            future = {
                name: {"times": (then + own.ahead).tolist(), "values": _listed(own.values)}
                for name, own in courses.items()
                if wanted is None or name in wanted
            }
            subjects = list(dict.fromkeys(name.partition(".")[0] for name in trend.lows if name[0] != "."))
            history = {"end": end, "step": trend.step, "times": trend.times.tolist(), "series": series}
            return json.dumps(history | {"future": future, "variables": subjects}, separators=(",", ":"))

        return web.json_response(text=await self._from_archive(work))

    async def why(self, call: Call[Moment]) -> object:
        """For each input of one scan: its `move`, a `sentence`, and the `causes` whose amounts add up to it."""
        runner, at = self._station.runner(call.loop), call.given.at
        if at is None and (latest := runner.latest):
            time, moved = self._station.date(latest.record.time), latest.moved
            causes = await self._aside(lambda: _causes(latest))
        elif found := await self._from_archive(lambda own: own.record_at(call.loop, at or 0.0, call.given.step)):
            time, moved = found.time, found.content["moved"]
            causes = {name: [Cause(*own) for own in parts] for name, parts in found.content["causes"].items()}
        else:
            return {"time": None, "written": False, "inputs": {}}
        tags, inputs = self._station.site.tags, {}
        for name, parts in causes.items():
            mv = runner.supervisor.settings.mv.get(name)  # the site file may have lost it since
            units, max_move = (tags[mv.readback].units or "", mv.max_move) if mv else ("", 0.0)
            inputs[name] = {
                "move": sum(own.amount for own in parts),
                "units": units,
                "sentence": sentence(name, units, parts, max_move, written=moved),
                "causes": [own._asdict() for own in parts],
            }
        return {"time": time, "written": moved, "inputs": inputs}

    async def responses(self, call: Call[Given]) -> object:
        """Step responses, `configured` and `learned`, for a loop that has them."""
        runner = self._station.runner(call.loop)
        settings, learned = runner.supervisor.settings, runner.host.learned
        if call.loop not in self._curves or self._curves[call.loop][0] is not learned:
            self._curves[call.loop] = learned, await self._aside(lambda: json.dumps(_curves(settings, learned)))
        return web.json_response(text=self._curves[call.loop][1])

    async def events(self, call: Call[Listing]) -> object:
        """What the operator has been told, newest first."""
        given = call.given
        found = await self._from_archive(lambda own: own.events(0, given.end, given.loop, given.most, given.before))
        return {"events": found}

    async def audit(self, call: Call[Listing]) -> object:
        """Who changed what, from what, when and from where; newest first."""
        given, folder = call.given, self._station.site.state_dir
        found = await self._aside(lambda: audit_trail(folder, 0, given.end, given.loop, given.most, given.before))
        return {"audit": found}

    async def _from_archive(self, work: Callable[[Archive], T]) -> T:
        def job() -> T:
            try:
                with Archive.opened(self._station.site.state_dir) as archive:
                    return work(archive)
            except InputError as error:
                if isinstance(error.__cause__, Exception):
                    self._recorder.suspect(error.__cause__)
                raise RefusalError(503, str(error)) from None

        return await self._aside(job)

    async def _aside(self, job: Callable[[], T]) -> T:
        if self._waiting >= _MOST_WAITING:
            raise RefusalError(503, "history is busy: try again", 1.0)
        self._waiting += 1
        try:
            return await asyncio.wrap_future(self._worker.submit(partial(self._after_a_rest, job)))
        finally:
            self._waiting -= 1

    def _after_a_rest(self, job: Callable[[], T]) -> T:
        """The thread rests for as long as it last computed, so the scans always have half of the interpreter."""
        sleep(max(self._rested_at - monotonic(), 0.0))
        start = thread_time()
        try:
            return job()
        finally:
            self._rested_at = monotonic() + thread_time() - start


def _causes(scanned: Scanned) -> dict[str, list[Cause]]:
    return explained(scanned.seen, scanned.proposal, scanned.record.proposed)


def _listed(values: Array) -> list[float | None]:
    """To six figures, which is all that history holds, and with null for no value."""
    known = np.isfinite(values)
    values = np.where(known, values, 0.0)
    scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(values) + 1e-30)), 0, 20)
    listed: list[float | None] = ((values * scale).round() / scale).tolist()
    for place in np.flatnonzero(~known).tolist():
        listed[place] = None
    return listed


def _band(lows: Array, highs: Array) -> dict[str, object]:
    """``high`` is left out where it would be the same."""
    return {"low": _listed(lows)} | ({} if np.array_equal(lows, highs, equal_nan=True) else {"high": _listed(highs)})


def _curves(settings: LoopSettings, learned: Mapping[str, Learned]) -> dict[str, Any]:
    configured, adapted = settings.controller(), settings.controller()
    if not (hasattr(configured, "response") and hasattr(adapted, "response")):
        return {"pairs": []}
    for part, own in learned.items():
        adapted.restore(part, own)
    listed = [(output, source) for output, row in configured.status()["model"].items() for source in row]
    pairs = []
    for output, source in sorted(listed, key=lambda pair: ".".join(pair) not in learned)[:_MOST_CURVES]:
        before, after = (np.r_[0.0, model.response(output, source)] for model in (configured, adapted))
        at = np.unique(np.linspace(0, len(before) - 1, 150).round().astype(int))
        curves = {
            "times": (at * settings.scan).tolist(),
            "configured": _listed(before[at]),
            "learned": _listed(after[at]),
        }
        pairs.append({"output": output, "source": source, **curves})
    return {"pairs": pairs}
