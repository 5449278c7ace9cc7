"""Quality beyond what the protocol says, and computed tags. A plain function of the readings and the time."""

import math
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter

from drivers.durations import format_duration
from drivers.internal import InternalTag
from drivers.link import LinkSettings, Tag
from drivers.reading import Quality, Reading
from runtime.site.dependencies import dependencies


class Conditioner:
    def __init__(self, wanted: Iterable[str], tags: Mapping[str, Tag], links: Mapping[str, LinkSettings]) -> None:
        self._tags, self._links = tags, links
        needs: dict[str, list[str]] = {}
        waiting = list(wanted)
        for name in waiting:
            if name not in needs:
                needs[name] = dependencies(name, tags[name], links)
                waiting += needs[name]
        self.to_read = tuple(name for name in needs if not tags[name].is_computed)
        self._heartbeats = {link.heartbeat: name for name, link in links.items() if link.heartbeat in needs}
        self._order = [name for name in TopologicalSorter(needs).static_order() if self._has_rules(name, needs[name])]
        self._changed: dict[str, tuple[float, float, bool]] = {}  # the value, since when, and whether it ever changed
        self._accepted: dict[str, tuple[float, float]] = {}  # the last value that was no spike, and when
        self._smoothed: dict[str, tuple[float, float]] = {}

    def apply(self, now: float, raw: Mapping[str, Reading]) -> Mapping[str, Reading]:
        if not self._order:
            return raw
        readings = dict(raw)
        for name in self._order:
            tag = self._tags[name]
            if isinstance(tag, InternalTag) and tag.expression:
                reading = tag.expression.reading(name, readings, now)
                if reading.quality is not Quality.BAD and (own := tag.judge(name, reading.value, now)).good is None:
                    reading = own
            else:
                reading = readings[name]
            if reading.quality is not Quality.BAD:
                reading = self._vouched_for(name, tag, reading, readings)
            if reading.quality is not Quality.BAD:
                reading = self._lively(now, name, tag, reading)
            elif name in self._heartbeats:
                self._changed.pop(name, None)  # a value that differs after an outage may be a restart's, and dead
            readings[name] = self._filtered(now, name, tag, reading) if tag.filter else reading
        return readings

    def _has_rules(self, name: str, needs: list[str]) -> bool:
        tag = self._tags[name]
        return bool(
            needs or tag.frozen_after or tag.max_rate or tag.filter or tag.is_computed or name in self._heartbeats
        )

    def _vouched_for(self, name: str, tag: Tag, reading: Reading, readings: Mapping[str, Reading]) -> Reading:
        """By its link's heartbeat, and by its status tag."""
        heartbeat = self._links[tag.link].heartbeat if tag.link else None
        if heartbeat and heartbeat != name and (beat := readings[heartbeat]).quality is not Quality.GOOD:
            return beat._replace(value=reading.value)
        if tag.status is None:
            return reading
        if (status := readings[tag.status].good) is None:
            return _bad(reading, f"{name} cannot be trusted, as {readings[tag.status].reason}")
        if status in tag.status_good if tag.status_good is not None else status:
            return reading
        return _bad(reading, f"the DCS marks {name} as bad: {tag.status} is {status:g}")

    def _lively(self, now: float, name: str, tag: Tag, reading: Reading) -> Reading:
        """It must change, but not too fast."""
        value, since, has_changed = self._changed.get(name, (reading.value, now, False))
        if reading.value != value:
            since, has_changed = now, True
        self._changed[name] = reading.value, since, has_changed
        if link := self._heartbeats.get(name):
            if now - since > (limit := self._links[link].heartbeat_timeout):
                reason = f"link {link} is stale: its heartbeat {name} has not changed for {format_duration(limit)}"
                return _bad(reading, reason)
            if not has_changed:
                reason = f"link {link} is not yet known to be live: its heartbeat {name} has not been seen to change"
                return reading._replace(quality=Quality.UNCERTAIN, reason=reason)
        if tag.frozen_after and now - since > tag.frozen_after:
            return _bad(reading, f"{name} is frozen: it has not changed for {format_duration(tag.frozen_after)}")
        if tag.max_rate:
            # The allowance grows from the last value believed, so a real step is accepted in the end.
            value, then = self._accepted.get(name, (reading.value, now))
            if abs(reading.value - value) > tag.max_rate * (now - then):
                return _bad(reading, f"{name} has jumped faster than its max_rate")
            self._accepted[name] = reading.value, now
        return reading

    def _filtered(self, now: float, name: str, tag: Tag, reading: Reading) -> Reading:
        value, then = self._smoothed.pop(name, (reading.value, now))  # after a gap, it starts afresh
        if reading.quality is not Quality.GOOD:
            return reading
        kept = math.exp((then - now) / tag.filter)
        self._smoothed[name] = (value := kept * value + (1 - kept) * reading.value), now
        return reading._replace(value=value)


def _bad(reading: Reading, reason: str) -> Reading:
    return reading._replace(quality=Quality.BAD, reason=reason)
