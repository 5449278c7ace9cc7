"""Runs a loop's recorded scans through the scan's own code again. No link is opened."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from drivers.durations import format_duration
from drivers.problems import InputError
from runtime.loops.controller import Learned, Observation, Scheduled
from runtime.loops.settings import Input
from runtime.scan.edits import excerpt
from runtime.scan.excitation import Plan
from runtime.scan.host import Host
from runtime.scan.modes import Mode
from runtime.scan.past import Past
from runtime.scan.record import Purpose, ScanRecord
from runtime.scan.rehearsal import MOST_SCANS
from runtime.scan.roster import CHECKPOINT_EVERY
from runtime.scan.supervisor import Missed, Supervisor
from runtime.site.adjust import Change, Value, adjusted, surviving
from runtime.site.load import build_site
from runtime.site.schema import Site
from runtime.store.archive import Archive, Recorded
from runtime.store.frames import readings_in


class Replayed(NamedTuple):
    time: float
    mode: Mode
    recorded: Mapping[str, float]  # set points, by input
    replayed: Mapping[str, float]
    exact: bool  # whether every scan since the runtime started has been replayed
    inputs: Mapping[str, Input]


def was_last_run(site: Site, loop: str, archive: Archive) -> bool:
    """Whether the file has the loop as it last ran, with no edit since."""
    for record in archive.latest_records(loop, CHECKPOINT_EVERY):
        for step in reversed(record.content["steps"]):
            if step[0] in ("checkpoint", "reload"):
                return bool(step[-1] == excerpt(site, loop))
    return False


def replay(site: Site, loop: str, records: Iterable[Recorded], *, as_recorded: bool = False) -> Iterator[Replayed]:
    """Scans before the first checkpoint, and between a gap and the next one, are passed over. Raises InputError.

    ``as_recorded`` runs each scan by the loop's tables as they were then, and not by those of ``site``.
    """
    player, following = None, 0
    for time, scan, content in records:
        number, steps = content["number"], content["steps"]
        if number != following or number == 0 or player is None:
            starts = [place for place, step in enumerate(steps) if step[0] == "checkpoint"]
            steps = steps[starts[0] :] if starts else steps
            player = _Player(site, loop, *steps[0][1:], exact=number == 0, as_recorded=as_recorded) if starts else None
        following = number + 1
        if player and scan != player.supervisor.settings.scan:
            raise InputError(f"{site.path}: {loop} was recorded with a scan of {format_duration(scan)}: use the same")
        if player:
            record, inputs = player.play(steps, content), player.supervisor.settings.mv
            yield Replayed(time, record.state.mode, content["proposed"], record.proposed, player.exact, inputs)


class _Player:
    def __init__(
        self,
        site: Site,
        loop: str,
        changes: Mapping[str, Any],
        models: Mapping[str, Any],
        requested: str,
        types: Mapping[str, str],
        tables: Mapping[str, Any] | None = None,
        *,
        exact: bool,
        as_recorded: bool,
    ) -> None:
        self._site, self._loop, self.exact, self._as_recorded = site, loop, exact, as_recorded
        self._take_site(changes, tables)
        self._tags, self._host = dict(self._site.tags), self._host_with(models)
        self._past = Past()
        self._past.keep(2 * MOST_SCANS)
        self.supervisor = Supervisor(adjusted(self._site, loop, self._changes), self._tags, self._site.links)
        self.supervisor.request(Mode(requested))
        self._take_types(types)

    def play(self, steps: Iterable[list[Any]], content: dict[str, Any]) -> ScanRecord:
        supervisor = self.supervisor
        for step in steps:
            match step:
                case "mode", mode:
                    supervisor.request(Mode(mode))
                case "place", place:
                    supervisor.place = place
                case "set", path, value:
                    self._set(path, value)
                case "announce", output, target, after:
                    supervisor.schedule.announce(output, Scheduled(target, after))
                case "cancel", path:
                    supervisor.schedule.cancel(path)
                case "start_test", sizes, hold, duration, seed:
                    if missing := sizes.keys() - supervisor.settings.mv.keys():
                        raise InputError(
                            f"{self._site.path}: {self._loop} has no input {min(missing)}, which was step-tested"
                        )
                    supervisor.start_test(Plan(sizes, hold, duration, seed))
                case "stop_test", why if supervisor.test:
                    supervisor.test.stop(why)
                case "types", types:
                    self._take_types(types)
                case "reload", changes, rehearsal, tables:
                    self._take_site(changes, tables)
                    supervisor.settings = adjusted(self._site, self._loop, self._changes)
                    if rehearsal and self._as_recorded:
                        self._host = self._host_with(rehearsal[0])
                        self._host.catch_up(list(self._past.to_rehearse(rehearsal[1], supervisor.settings)))
                case "begin", now:
                    self._past.add(seen := self._begin(now, content))
                case "finish", stepped, late:
                    result = self._host.step(seen._replace(scans=stepped)) if stepped else Missed(late)
                    record = supervisor.finish(Missed(late) if late else result)
                case "conclude", unsent, failure:
                    sent = [write.purpose for write in record.writes if write.purpose.name not in unsent]
                    supervisor.conclude(sent, failure and (Purpose[failure[0]], failure[1]))
        return record

    def _take_site(self, changes: Mapping[str, Any], tables: Mapping[str, Any] | None) -> None:
        if tables and self._as_recorded:
            self._site = build_site({"state_dir": "state", **tables}, self._site.path)
        stored = {path: Change(*own) for path, own in changes.items()}
        self._changes = surviving(self._site, self._loop, stored)[0]

    def _host_with(self, models: Mapping[str, Any]) -> Host:
        learned = {part: Learned(*own) for part, own in models.items()}
        return Host(self._loop, self._site.loops[self._loop].controller, learned)

    def _begin(self, now: float, content: dict[str, Any]) -> Observation:
        readings = readings_in(content, now)
        if missing := [tag for tag in self.supervisor.tag_names if tag not in readings]:
            raise InputError(
                f"{self._site.path}: {self._loop} needs {', '.join(missing)}, which was not recorded for it"
            )
        return self.supervisor.begin(now, readings)

    def _set(self, path: str, value: Value) -> None:
        self.supervisor.schedule.cancel(path)
        with suppress(InputError):  # another site file may not allow it
            self.supervisor.settings = adjusted(self._site, self._loop, self._changes | {path: value})
            self._changes[path] = value

    def _take_types(self, types: Mapping[str, str]) -> None:
        known = {name: tag for name, tag in self._site.tags.items() if name in types and hasattr(tag, "but")}
        self._tags |= {name: tag.but(type=types[name]) for name, tag in known.items()}
