"""Puts an edited site file in force. All that can fail is done first, while every loop runs on."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar

from drivers.problems import InputError
from runtime.loops.settings import LoopSettings
from runtime.scan.edits import edit_of, excerpt, retunings
from runtime.scan.host import Host
from runtime.scan.modes import Condition, Phase, State
from runtime.scan.record import Event, Finding
from runtime.scan.rehearsal import Rehearsal, objection, scans_needed
from runtime.scan.roster import Roster
from runtime.scan.sink import Actor, Entry
from runtime.scan.worker import Worker
from runtime.site.adjust import Value, adjusted, surviving
from runtime.site.schema import Site

T = TypeVar("T")

_MOST_NAMED = 5


@dataclass
class Outcome:
    outcome: Literal["unchanged", "retuned", "restarted", "added", "removed"] = "unchanged"
    handed_back: bool = False
    changes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        what = self.outcome + " in Learn-Only" * (self.outcome in ("restarted", "added"))
        what += ", and control is handed back" * self.handed_back
        return f"{what}: {'; '.join(self.changes)}" if self.changes else what


async def aside(job: Callable[[], T]) -> T:
    worker = Worker("reload")
    try:
        return await asyncio.wrap_future(worker.submit(job))
    finally:
        worker.stop()


class Reload:
    def __init__(self, roster: Roster, site: Site, by: Actor) -> None:
        self._roster, self._old, self._new, self._by = roster, roster.site, site, by
        self.loops = {name: Outcome() for name in (*site.loops, *roster.site.loops)}
        self.warnings = [str(warning) for warning in site.warnings]
        self._changes: dict[str, dict[str, Value]] = {}
        self._dropped: dict[str, dict[str, str]] = {}
        self._settings: dict[str, LoopSettings] = {}
        self._hosts: dict[str, Host] = {}  # of the loops that start anew
        self._rehearsals: dict[str, Rehearsal] = {}

    async def run(self) -> None:
        """With the roster's ``changing`` held. Raises InputError, and then nothing has changed."""
        roster, site = self._roster, self._new
        if site.state_dir != self._old.state_dir:
            raise InputError(f"{site.path}: state_dir: it cannot change while running: put it back, or restart")
        opened = await aside(lambda: roster.links.open_for(site))
        for name in self.loops:
            await self._prepare(name)
        roster.sink.note(Entry(self._by, "", "reload", site.path.name))
        before = dict(roster.loops)
        going_on = [name for name in before if name in site.loops and name not in self._hosts]
        states = await asyncio.gather(*(self._dismiss(name) for name in before if name not in going_on))
        await roster.links.take(site, opened, [before[name].supervisor.tag_names for name in going_on])
        learned = {name: runner.host.learned for name, runner in before.items()}
        self._take_site(dict(states))
        await asyncio.gather(*map(self._retune, going_on))
        for name, outcome in self.loops.items():
            for path, why in self._dropped[name].items():
                roster.sink.set_aside(name, path, why, model=False)
            roster.set_unused_aside(name, learned.get(name, {}))
            if outcome.outcome != "unchanged":
                roster.sink.event(name, Event("info", "reloaded", f"the loop is {outcome}"))
                roster.sink.note(Entry(self._by, name, "reload", f"the loop is {outcome}"))

    async def _prepare(self, name: str) -> None:
        old, new, outcome, runner = self._old, self._new, self.loops[name], self._roster.loops.get(name)
        stored = self._roster.stored_changes(name) if runner else {}
        self._changes[name], self._dropped[name] = await aside(lambda: surviving(new, name, stored))
        if name not in new.loops:
            outcome.outcome = "removed"
            return
        settings = self._settings[name] = await aside(lambda: adjusted(new, name, self._changes[name]))
        if runner:
            edit = await aside(lambda: edit_of(name, old, new))
            if keys := edit.structure or edit.model:
                more = f" and {len(keys) - _MOST_NAMED} more" * (len(keys) > _MOST_NAMED)
                outcome.changes.append(f"{', '.join(keys[:_MOST_NAMED])}{more} changed")
            why = await self._rehearse(name, settings) if edit.model and not edit.structure else None
            if not (edit.structure or why):
                return
            outcome.changes += [why] if why else []
        outcome.outcome, learned = "restarted" if runner else "added", runner.host.learned if runner else {}
        self._hosts[name] = await aside(lambda: Host(name, new.loops[name].controller, learned))

    async def _rehearse(self, name: str, settings: LoopSettings) -> str | None:
        """Returns why the new model may not take over."""
        runner = self._roster.loops[name]
        learned, until, present = runner.host.learned, runner.past.count, runner.host.first_status
        latest = runner.past.to_rehearse(scans_needed(settings), settings)
        past = await aside(lambda: list(latest))
        host = await aside(lambda: Host(name, self._new.loops[name].controller, learned))
        if not (why := await aside(lambda: objection(host, past, present))):
            self._rehearsals[name] = Rehearsal(host, learned, len(past), until)
        return why

    async def _dismiss(self, name: str) -> tuple[str, State]:
        state, failure = await self._roster.dismiss(self._roster.loops[name])
        self.loops[name].handed_back = state.phase is not Phase.OFF
        if failure and state.active:
            self.warnings.append(f"{name}: the DCS was not told of the hand-back: {failure}: check it on the DCS")
        return name, state

    def _take_site(self, dismissed: Mapping[str, State]) -> None:
        roster, site = self._roster, self._new
        roster.site, roster.changes = site, {name: self._changes[name] for name in site.loops}
        for name, host in self._hosts.items():
            alarms = roster.enlist(name, host).supervisor.alarms
            if (outcome := self.loops[name]).handed_back:
                cause = f"the site file was reloaded, and {'; '.join(outcome.changes)}"
                # The change of mode has been told already.
                was = State(dismissed[name].requested, dismissed[name].phase)
                alarms.transition(was, State(), [Finding(Condition.RELOADED, "", cause)])
        roster.loops = {name: roster.loops[name] for name in site.loops}

    async def _retune(self, name: str) -> None:
        runner, settings, outcome = self._roster.loops[name], self._settings[name], self.loops[name]
        async with runner.turn:
            for path, (old, new) in retunings(runner.supervisor.settings, settings).items():
                outcome.changes.append(f"{path} is {_shown(new)}, from {_shown(old)}")
                self._roster.sink.note(Entry(self._by, name, "reload", path, old, new))
                if runner.supervisor.schedule.cancel(path):
                    runner.steps.append(("cancel", path))
            rehearsal, tables = self._rehearsals.get(name), excerpt(self._new, name)
            edited = tables != excerpt(self._old, name)
            if edited or outcome.changes:
                runner.supervisor.settings, outcome.outcome = settings, "retuned"
                began = (rehearsal.learned, runner.hand_over(rehearsal)) if rehearsal else None
                runner.steps.append(("reload", self._roster.stored_changes(name), began, tables))


def _shown(value: float | None) -> str:
    return "its default" if value is None else f"{value:g}"
