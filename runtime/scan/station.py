"""A running site: its loops, and the commands that reach them."""

import asyncio
import itertools
from collections.abc import Mapping
from typing import Any

import structlog

from drivers.durations import format_duration
from drivers.problems import InputError, suggest
from runtime.loops.controller import Scheduled
from runtime.scan.alarm_desk import AlarmDesk
from runtime.scan.clock import Clock
from runtime.scan.excitation import Plan, planned
from runtime.scan.host import Host
from runtime.scan.instrument import LabResult
from runtime.scan.links import Links
from runtime.scan.modes import Mode
from runtime.scan.record import Event
from runtime.scan.reload import Reload
from runtime.scan.roster import Roster
from runtime.scan.runner import LoopRunner
from runtime.scan.sink import DCS_SCREEN, SCRIPT, Actor, Entry, Restored, Sink
from runtime.scan.status import loop_status
from runtime.scan.symptoms import missed_change
from runtime.site.adjust import Change, Value, adjusted, current_value, surviving
from runtime.site.schema import Site

_LONGEST_NOTICE = 7 * 86400.0

_log = structlog.get_logger()


class Station:
    def __init__(self, site: Site, links: Links, sink: Sink, restored: Restored | None = None) -> None:
        self._links, self._sink = links, sink
        restored = restored or Restored()
        self._announcers: dict[tuple[str, str], Actor] = {}
        self.alarms = AlarmDesk(links, sink, restored, site.loops)
        self._roster = roster = Roster(site, links, sink, self._after_scan, self._take_entries)
        for name in {**site.loops, **restored.changes}:
            roster.changes[name], dropped = surviving(site, name, restored.changes.get(name, {}))
            for path, why in dropped.items():
                sink.set_aside(name, path, why, model=False)
        for name, loop in site.loops.items():
            roster.enlist(name, Host(name, loop.controller, restored.models.get(name, {})))
        for name, parts in restored.models.items():
            roster.set_unused_aside(name, parts)

    @property
    def site(self) -> Site:
        return self._roster.site

    @property
    def loops(self) -> Mapping[str, LoopRunner]:
        return self._roster.loops

    async def run(self, clock: Clock) -> None:
        """Scan until cancelled. Then switch every loop off, leaving its set points where they are."""
        try:
            async with self._roster.running(clock):
                await self._watch_notices()
        finally:
            await self.close()

    async def reload(self, site: Site, by: Actor = SCRIPT) -> Reload:
        """Run by an edited site from now on. Raises InputError, and then nothing has changed."""
        async with self._roster.changing:
            await (reload := Reload(self._roster, site, by)).run()
        self.alarms.keep_only(site.loops)
        self._announcers = {
            (loop, path): who
            for (loop, path), who in self._announcers.items()
            if loop in self.loops and path.partition(".")[0] in self.loops[loop].supervisor.schedule.ahead()
        }
        return reload

    async def close(self) -> None:
        runners = list(self.loops.values())
        failures = await asyncio.gather(*(runner.request(Mode.LEARN_ONLY, leaving=True) for runner in runners))
        for runner, failure in zip(runners, failures, strict=True):
            runner.host.close()
            self.alarms.follow(runner.name, runner.supervisor.state)
            if failure:
                _log.warning("not_released", loop=runner.name, text=f"{failure}; the DCS's watchdog will take over")
        await self._links.close()

    def status(self) -> dict[str, Any]:
        return self._status_with({name: self.loop_status(name) for name in self.loops})

    async def status_in_turns(self) -> dict[str, Any]:
        """The same, but letting scans run between one loop and the next."""
        loops = {}
        for name in list(self.loops):
            await asyncio.sleep(0)
            if name in self.loops:  # after a reload, it may not be
                loops[name] = self.loop_status(name)
        return self._status_with(loops)

    def _status_with(self, loops: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "name": self.site.name,
            "alarms": list(self._sink.faults().values()),
            "alarm_list": self.alarms.listed(),
            "time": self._sink.date(),
            "links": self._links.status(),
            "loops": loops,
        }

    def date(self, moment: float | None = None) -> float:
        return self._sink.date(moment)

    async def settled(self) -> str | None:
        return await self._sink.settled()

    @property
    def scanning(self) -> bool:
        """Whether every loop has ended a scan within its watchdog's time."""
        return (clock := self._roster.clock) is not None and all(own.is_scanning(clock) for own in self.loops.values())

    @property
    def hung(self) -> list[str]:
        """The loops whose scan should have ended by now, however slow their links and solver."""
        return [name for name, own in self.loops.items() if (clock := self._roster.clock) and own.is_hung(clock)]

    def loop_status(self, loop: str) -> dict[str, Any]:
        return loop_status(self.runner(loop), self.site, self._links.tags)

    async def request_mode(self, loop: str, mode: Mode, by: Actor = SCRIPT) -> str | None:
        """Returns why the DCS or the audit trail could not be told. The request holds all the same."""
        runner = self.runner(loop)
        self._sink.note(Entry(by, loop, "mode", "", runner.supervisor.state.requested.value, mode.value))
        untold = await runner.request(mode)
        self.alarms.follow(loop, runner.supervisor.state)
        unsaved = await self._sink.settled()
        return f"no more set points will be written, but the DCS has not been told: {untold}" if untold else unsaved

    def plan_test(
        self, loop: str, sizes: Mapping[str, float | None], hold: float | None, duration: float | None, seed: int
    ) -> Plan:
        """Raises InputError."""
        return planned(self.runner(loop).supervisor.settings, self._links.tags, sizes, hold, duration, seed)

    def start_test(self, loop: str, plan: Plan, by: Actor = SCRIPT) -> str | None:
        """Returns why it was not started."""
        runner = self.runner(loop)
        if why := runner.supervisor.why_no_test(plan):
            return why
        steps = ", ".join(f"{name} by {size:g}" for name, size in plan.sizes.items())
        self._sink.note(Entry(by, loop, "steptest", f"{steps}, for {format_duration(plan.duration)}", None, "start"))
        runner.supervisor.start_test(plan)
        runner.steps.append(("start_test", *plan))
        return None

    def stop_test(self, loop: str, by: Actor = SCRIPT) -> bool:
        """The inputs are returned first. False if no test is running."""
        runner, why = self.runner(loop), f"{by.user} stopped it"
        if not ((test := runner.supervisor.test) and test.running):
            return False
        self._sink.note(Entry(by, loop, "steptest", "", None, "stop"))
        test.stop(why)
        runner.steps.append(("stop_test", why))
        return True

    async def change(self, loop: str, path: str, value: Value, by: Actor = SCRIPT) -> tuple[float | None, float | None]:
        """Set ``VARIABLE.FIELD`` or ``FIELD``, once it is saved. Returns the old value and the new."""
        async with self._roster.changing:
            supervisor = self.runner(loop).supervisor
            changes = {**self._roster.changes[loop], path: value}
            settings = adjusted(self.site, loop, changes)
            old, new = current_value(supervisor.settings, path), current_value(settings, path)
            change = Change(value, current_value(self.site.loops[loop], path))
            await self._sink.save_change(loop, path, change, Entry(by, loop, "set", path, old, new))
            self._roster.changes[loop], supervisor.settings = changes, settings
            supervisor.schedule.cancel(path)
            self._announcers.pop((loop, path), None)
            self.loops[loop].steps.append(("set", path, value))
        was = "its default" if old is None else f"{old:g}"
        self._sink.event(loop, Event("info", "set", f"{path} is set to {value}, from {was}"))
        return old, new

    def announce(self, loop: str, path: str, value: Value, after: float, by: Actor = SCRIPT) -> None:
        """Schedule a change of an output's target. It replaces any other, and setting that target cancels it."""
        supervisor, (output, _, field) = self.runner(loop).supervisor, path.partition(".")
        target = current_value(adjusted(self.site, loop, {**self._roster.changes[loop], path: value}), path)
        if output not in supervisor.settings.cv or field != "target" or target is None:
            raise InputError("only an output's target can be scheduled")
        if after > _LONGEST_NOTICE:
            raise InputError(f"a change can be scheduled up to {format_duration(_LONGEST_NOTICE)} ahead")
        supervisor.schedule.announce(output, Scheduled(target, after))
        self._announcers[loop, path] = by._replace(origin=f"{by.origin}, scheduled")
        self.loops[loop].steps.append(("announce", output, target, after))
        old, when = current_value(supervisor.settings, path), f"{path} in {format_duration(after)}"
        self._sink.note(Entry(by, loop, "schedule", when, old, target))
        self._sink.event(loop, Event("info", "scheduled", f"{path} will be {value} in {format_duration(after)}"))

    async def enter_lab_result(
        self, loop: str, variable: str, value: float, ago: float, by: Actor = SCRIPT
    ) -> LabResult:
        result = self.runner(loop).supervisor.lab_result(variable, value, ago)
        await self.change(loop, f"{variable}.bias", result.bias, by)
        self._sink.note(Entry(by, loop, "lab", f"{variable}, {format_duration(ago)} ago", result.shown, value))
        text = f"{variable} was {value:g} in the lab and {result.shown:.4g} on line, {format_duration(ago)} ago"
        self._sink.event(loop, Event("info", "lab_result", text))
        return result

    def warnings(self, loop: str, path: str) -> list[str]:
        """What `check` would say of the target and limits now, for the variable that ``path`` is in."""
        settings, wanted = self.runner(loop).supervisor.settings, path.partition(".")[0]
        own = [p.under(group, name) for group, name, variable in settings.variables() for p in variable.problems()]
        return [
            str(p) for p in (*own, *settings.running_problems()) if p.key[1:] in ((wanted, "target"), (wanted, "home"))
        ]

    async def scan_in_step(self, runner: LoopRunner, now: float) -> None:
        """One scan of a lock-step study, with whatever was entered on the DCS's screens."""
        await runner.scan(now)
        while not runner.entered.empty():
            await self._enter(runner, runner.entered.get_nowait())

    def _after_scan(self, runner: LoopRunner, now: float) -> None:
        if asked := runner.supervisor.screen_request:
            self._sink.note(Entry(DCS_SCREEN, runner.name, "mode", "", asked[0].value, asked[1].value))
        self.alarms.update(runner.name, runner.supervisor, now)

    async def _take_entries(self, runner: LoopRunner) -> None:
        """Apart from the scans, since each entry waits for the disk."""
        while True:
            await self._enter(runner, await runner.entered.get())

    async def _enter(self, runner: LoopRunner, changes: Mapping[str, float]) -> None:
        waiting = dict(changes)
        for last_try in (False, True):  # a raised low limit may fit only once the high one has
            for path, value in list(waiting.items()):
                try:
                    await self.change(runner.name, path, value, self._announcers.get((runner.name, path), DCS_SCREEN))
                    del waiting[path]
                except (InputError, OSError) as error:
                    if last_try and runner.supervisor.schedule.cancel(path):
                        self._announcers.pop((runner.name, path), None)
                        runner.steps.append(("cancel", path))
                        text = f"the scheduled change of {path} was not made: {error}"
                        self._sink.event(runner.name, Event("error", "not_changed", text))
                        self.alarms.raise_once(runner.name, missed_change(path, text))
                    elif last_try:
                        runner.supervisor.screens.refuse(path, str(error))

    async def _watch_notices(self) -> None:
        """Log what needs attention soon, such as a certificate that is running out, once a day."""
        told: set[str] = set()
        for minute in itertools.count(1):
            for name, link in self._links.named.items():
                if (notice := link.notice) and notice not in told:
                    _log.warning("link_notice", link=name, text=notice)
                    told.add(notice)
            if minute % 1440 == 0:
                told.clear()
            await asyncio.sleep(60)

    def runner(self, loop: str) -> LoopRunner:
        if loop not in self.loops:
            raise InputError(f'there is no loop "{loop}"; {suggest(loop, self.loops)}')
        return self.loops[loop]
