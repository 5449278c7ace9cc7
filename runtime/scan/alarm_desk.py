"""Keeps a station's alarm list current and saved, and takes the operators' commands on it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from drivers.durations import format_duration
from runtime.scan.annunciator import Annunciator, Symptom
from runtime.scan.links import Links
from runtime.scan.modes import Effect, Phase, State
from runtime.scan.record import Event
from runtime.scan.sink import Actor, Entry, Restored, Sink
from runtime.scan.supervisor import Supervisor
from runtime.scan.symptoms import INTERRUPTED, loop_symptoms, site_symptoms


class AlarmDesk:
    def __init__(self, links: Links, sink: Sink, restored: Restored, loops: Iterable[str]) -> None:
        self._links, self._sink, self._list = links, sink, Annunciator(restored.alarms, loops)
        self._beyond: dict[str, set[str]] = defaultdict(set)
        self._saved = self._list.revision
        self._engaged: set[str] = set()  # saved with the list, so that the next run knows what a crash took away
        self._passing: dict[str, list[Symptom]] = defaultdict(list)
        self._inherited: dict[str, list[Symptom]] = defaultdict(list)  # hand-backs, which stand until a new request
        for own in (own for own in self.listed() if own["active"] and own["effect"] == Effect.HAND_BACK.value):
            self._inherited[own["loop"]].append(Symptom._make([*(own[key] for key in Symptom._fields[:-1]), 0.0]))
        for loop in restored.engaged:
            self._inherited[loop] = [INTERRUPTED]
            sink.event(loop, Event("error", "alarm", INTERRUPTED.cause))

    def listed(self) -> list[dict[str, Any]]:
        return self._list.listed()

    def update(self, loop: str, supervisor: Supervisor, now: float) -> None:
        outages, date = self._links.outages(), self._sink.date(now)
        notices = {name: text for name, link in self._links.named.items() if (text := link.notice)}
        lost = {own.reason for own in supervisor.record.readings.values() if own.link_down} if supervisor.record else ()
        reasons = {*outages.values(), *filter(None, lost)}
        self.follow(loop, supervisor.state)
        more = *self._inherited.get(loop, ()), *self._passing.pop(loop, ())
        self._list.update(loop, [*more, *loop_symptoms(supervisor, reasons, self._beyond[loop])], now, date)
        self._list.update("", site_symptoms(outages, notices, self._sink.faults()), now, date)
        self._save()

    def follow(self, loop: str, state: State) -> None:
        """Note whether the loop is expected to control."""
        if state.phase is not Phase.OFF:
            self._inherited.pop(loop, None)
        if (state.phase is not Phase.OFF) != (loop in self._engaged):
            self._engaged ^= {loop}
            self._save(changed=True)

    def raise_once(self, loop: str, symptom: Symptom) -> None:
        """For something that has happened, and is over. It stays on the list until it is acknowledged."""
        self._passing[loop].append(symptom)

    def keep_only(self, loops: Collection[str]) -> None:
        self._list.keep_only(loops)
        for loop in self._engaged - set(loops):
            self.follow(loop, State())
        self._save()

    async def acknowledge(self, keys: Sequence[str], by: Actor) -> str | None:
        """Those that are no longer listed need nothing. Returns why it may not outlive a restart."""
        waiting = {own["key"] for own in self.listed() if not own["acknowledged"]}
        for alarm in (self._list.acknowledge(key) for key in dict.fromkeys(keys) if key in waiting):
            self._sink.note(Entry(by, alarm.loop, "acknowledge", alarm.cause))
        self._save()
        return await self._sink.settled()

    async def shelve(self, key: str, seconds: float, by: Actor) -> str | None:
        alarm = self._list.shelve(key, seconds, self._sink.date())
        action, time = ("shelve", format_duration(seconds)) if seconds else ("unshelve", None)
        self._sink.note(Entry(by, alarm.loop, action, alarm.cause, None, time))
        self._save()
        return await self._sink.settled()

    def _save(self, *, changed: bool = False) -> None:
        if changed or self._saved != self._list.revision:
            self._saved = self._list.revision
            self._sink.save_alarms(self._list.stored(), sorted(self._engaged))
