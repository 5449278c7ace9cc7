"""The emulated DCS: a plant's tags, by name, and the controls with which a test disturbs and breaks it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from plant_emulator.instruments import Analyzer, BaseLoop, DelayLine, Latch, RatioStation, Transmitter
from plant_emulator.plant import Installation
from plant_emulator.wander import Wander

T = TypeVar("T")

_ANY = (-1e30, 1e30)
_FAULTS = "0 healthy, 1 failed, 2 frozen, 3 bad status, 4 uncertain status"


@dataclass(frozen=True)
class Control:
    description: str
    get: Callable[[], float]
    set: Callable[[float], None]
    allowed: tuple[float, float] = _ANY
    whole: bool = False  # a switch or a choice

    @property
    def settable(self) -> bool:
        return self.allowed[0] <= self.allowed[1]

    @property
    def remedy(self) -> str:
        low, high = self.allowed
        if not self.settable:
            return "it can only be read"
        return f"give {'a whole number, at once,' if self.whole else 'a number'} from {low:g} to {high:g}"

    def accepts(self, value: float) -> bool:
        return self.allowed[0] <= value <= self.allowed[1] and (not self.whole or value == int(value))


def _attribute(owner: Any, name: str, text: str, allowed: tuple[float, float] = _ANY, whole: bool = False) -> Control:
    return Control(text, lambda: float(getattr(owner, name)), partial(setattr, owner, name), allowed, whole)


class Dcs:
    def __init__(self, installation: Installation, seed: int) -> None:
        self.installation, self.time = installation, 0.0
        self.silent = self.refusing = self._dropped = False
        self.late = 0.0  # real seconds by which replies are held up
        self.era = 0  # connections from an earlier one have been cut
        self._back_at = 0.0
        self._beats: dict[str, int] = {}
        self._plant, self._random = installation.plant, np.random.default_rng(seed)
        self._latches = {shake: Latch(shake) for spec in installation.loops for shake in spec.handshakes}
        self.loops = [BaseLoop(spec, [self._latches[h] for h in spec.handshakes]) for spec in installation.loops]
        named = {loop.spec.name: loop for loop in self.loops}
        self._ratios = [
            RatioStation(named[split.total], {switch: named[part] for part, switch in split.parts.items()})
            for split in installation.splits
        ]
        self._remotes = {
            spec.remote: [loop for loop in self.loops if loop.spec.remote == spec.remote]
            for spec in installation.loops
            if spec.remote
        }
        self._inputs = {name: disturbance.initial for name, disturbance in installation.disturbances.items()}
        # Each has a stream of its own, so that every controller meets the same upsets whatever else it measures.
        self._wanders = {
            name: Wander(own, np.random.default_rng([seed, 1, place]))
            for place, (name, own) in enumerate(installation.disturbances.items())
            if own.wander_lag
        }
        self._inputs.update({spec.variable: spec.initial for spec in installation.loops})
        self._transmitters = {sensor.tag: Transmitter(sensor.noise) for sensor in installation.sensors}
        self._transmitters.update({spec.readback: Transmitter() for spec in installation.loops})
        start = self._inputs | self._plant.outputs()
        self._analyzers = [
            Analyzer(spec, start[spec.variable], np.random.default_rng([seed, 2, place]))
            for place, spec in enumerate(installation.analyzers)
        ]
        self._transmitters.update({analyzer.spec.tag: analyzer for analyzer in self._analyzers})
        self._delays = {s: DelayLine(s.delay, start[s.variable]) for s in installation.sensors if s.delay}
        self.tags = {spec.remote_setpoint: spec.initial for spec in installation.loops}
        self.tags.update({tag: 0.0 for shake in self._latches for tag in (shake.active, shake.heartbeat) if tag})
        self.tags.update(dict.fromkeys(installation.reports, 0.0))
        self.writable = frozenset(self.tags)
        self._shakes_on = _by_tag(self._latches, lambda own: (own.active, own.heartbeat))
        self._loops_on = _by_tag(self.loops, lambda own: (own.spec.remote_setpoint,))
        self.controls = self._list_controls()
        self._sample()
        self._publish()

    @property
    def unreachable(self) -> bool:
        return self._dropped or self.time < self._back_at

    def fault(self, tag: str) -> int:
        return int(self._transmitters[tag].fault) if tag in self._transmitters else Transmitter.HEALTHY

    def advance(self, seconds: float) -> None:
        if seconds <= 0:
            return
        steps = max(1, math.ceil(seconds / self._plant.longest_step - 1e-9))
        start, inputs = self.time, self._inputs
        for step in range(1, steps + 1):
            for loop in self.loops:
                inputs[loop.spec.variable] = loop.step(seconds / steps)
            now = start + seconds * step / steps
            for name, wander in self._wanders.items():
                inputs[name] = wander.value(now)
            self._plant.step(inputs, seconds / steps)
            if self._delays or self._analyzers:
                true = inputs | self._plant.outputs()
                for sensor, line in self._delays.items():
                    line.push(now, true[sensor.variable])
                for analyzer in self._analyzers:
                    analyzer.step(now, true)
        self.time += seconds
        for transmitter in self._transmitters.values():
            transmitter.bias += transmitter.drift * seconds / 3600
        for latch in self._latches.values():
            latch.watch(self.time)
        self._sample()
        self._publish()

    def write(self, tag: str, value: float) -> None:
        """A client's write to one of the ``writable`` tags."""
        changed, self.tags[tag] = value != self.tags[tag], value
        shifted = []
        for shake in self._shakes_on.get(tag, ()):
            before = (latch := self._latches[shake]).granted
            if tag == shake.active:
                latch.on_active(bool(value), self.time)
            elif changed:
                latch.on_beat(self.time)
            shifted += [latch] * (latch.granted != before)
        for loop in self.loops if shifted else self._loops_on.get(tag, ()):
            claimed = bool(shifted) and any(latch.granted for latch in loop.latches if latch in shifted)
            if claimed or tag == loop.spec.remote_setpoint:
                if loop.remote:
                    loop.take(self.tags[loop.spec.remote_setpoint])
                self._publish_readback(loop)
        if shifted or self._ratios:
            self._publish()

    def operate(self, control: str, value: float) -> None:
        """Set one of the ``controls``, to a value that it accepts."""
        self.controls[control].set(value)
        for name, disturbance in self.installation.disturbances.items():
            if disturbance.cleared_by and self._inputs[disturbance.cleared_by]:
                self.controls[name].set(disturbance.initial)
        self._publish()

    def truth(self, *, internals: bool = False) -> dict[str, float]:
        """The plant as it really is, with each base loop's set point."""
        setpoints = {f"{loop.spec.variable}_setpoint": loop.setpoint for loop in self.loops}
        return self._plant.outputs() | self._inputs | setpoints | (self._plant.internals() if internals else {})

    def _sample(self) -> None:
        true, sensors = self._inputs | self._plant.outputs(), self.installation.sensors
        for sensor, draw in zip(sensors, self._random.standard_normal(len(sensors)).tolist(), strict=True):
            value = self._delays[sensor].delayed() if sensor.delay else true[sensor.variable]
            self.tags[sensor.tag] = self._transmitters[sensor.tag].show(value, draw)
        for tag, (period, is_flag) in self.installation.pulses.items():
            # At most one beat between two looks, or a slow reader could see the same value every time.
            if (count := int(self.time // period)) != self._beats.setdefault(tag, -1):
                self._beats[tag], self.tags[tag] = count, (self.tags.get(tag, 0) + 1) % (2 if is_flag else 100)

    def _drop(self, dropped: float) -> None:
        self._dropped = bool(dropped)
        self.era += self._dropped

    def _restart(self, seconds: float) -> None:
        """The server forgets its connections, and the handshake that was written to it."""
        self._back_at, self.era = self.time + seconds, self.era + 1
        for shake in self._latches:
            if shake.active:
                self.write(shake.active, 0.0)

    def _publish(self) -> None:
        for station in self._ratios:
            station.share(self._inputs)
        for loop in self.loops:
            self._publish_readback(loop)
        for analyzer in self._analyzers:
            self.tags.update(analyzer.tags(self.time))
        for tag, loops in self._remotes.items():
            self.tags[tag] = float(all(loop.remote for loop in loops))

    def _publish_readback(self, loop: BaseLoop) -> None:
        self.tags[loop.spec.readback] = self._transmitters[loop.spec.readback].show(loop.setpoint)

    def _set_watchdog(self, seconds: float) -> None:
        for latch in self._latches.values():
            latch.watchdog = seconds

    def _list_controls(self) -> dict[str, Control]:
        controls = {
            name: Control(
                f"disturbance, {disturbance.units}".removesuffix(", "),
                partial(self._inputs.__getitem__, name),
                partial(self._inputs.__setitem__, name),
                disturbance.allowed,
                disturbance.switch,
            )
            for name, disturbance in self.installation.disturbances.items()
        }
        for name, wander in self._wanders.items():
            controls[name] = _attribute(wander, "mean", controls[name].description, controls[name].allowed)
            controls[f"{name}.WANDER"] = _attribute(wander, "deviation", "standard deviation", (0, _ANY[1]))
        for analyzer in self._analyzers:
            controls[f"{analyzer.spec.tag}.PERIOD"] = _attribute(analyzer, "period", "seconds a sample", (0.05, 1e6))
        for loop in self.loops:
            name, clamps = loop.spec.name, (max(loop.low, _ANY[0]), min(loop.high, _ANY[1]))
            controls[f"{name}.LOCAL"] = _attribute(loop, "local", "1 switches the loop to local", (0, 1), True)
            controls[f"{name}.LOCAL_SP"] = Control(
                "the operator's set point, taken while the loop is not remote",
                partial(getattr, loop, "setpoint"),
                partial(_take_local, loop),
            )
            controls[f"{name}.STUCK"] = _attribute(loop, "stuck", "1 sticks the valve", (0, 1), True)
            loop.low, loop.high = clamps
            controls[f"{name}.CLAMP_LOW"] = _attribute(loop, "low", "lowest set point that the loop takes", clamps)
            controls[f"{name}.CLAMP_HIGH"] = _attribute(loop, "high", "highest set point that the loop takes", clamps)
        readbacks = {spec.readback for spec in self.installation.loops}
        for tag, transmitter in self._transmitters.items():
            controls[f"{tag}.FAULT"] = _attribute(transmitter, "fault", _FAULTS, (0, 4), True)
            if tag not in readbacks:
                controls[f"{tag}.BIAS"] = _attribute(transmitter, "bias", "added to the reading")
                controls[f"{tag}.DRIFT"] = _attribute(transmitter, "drift", "added to the bias each hour")
                controls[f"{tag}.NOISE"] = _attribute(transmitter, "noise", "standard deviation", (0, _ANY[1]))
        controls["DCS.SILENT"] = _attribute(self, "silent", "1: only these controls are answered", (0, 1), True)
        controls["DCS.DROP"] = Control(
            "1 cuts every connection", lambda: float(self._dropped), self._drop, (0, 1), True
        )
        controls["DCS.LATE"] = _attribute(self, "late", "real seconds by which replies are held up", (0, 3600))
        controls["DCS.RESTART"] = Control(
            "restarts the server, which is away for this many seconds",
            lambda: max(self._back_at - self.time, 0.0),
            self._restart,
            (0, _ANY[1]),
        )
        controls["DCS.REFUSE_WRITES"] = _attribute(self, "refusing", "1: tags cannot be written", (0, 1), True)
        controls["DCS.WATCHDOG"] = Control(
            "seconds without a heartbeat before the DCS sheds",
            lambda: max((latch.watchdog for latch in self._latches.values()), default=0.0),
            self._set_watchdog,
            (0, _ANY[1]),
        )
        controls["DCS.TIME"] = Control("seconds of plant time; read only", lambda: self.time, lambda _: None, (1, 0))
        return controls


def _take_local(loop: BaseLoop, setpoint: float) -> None:
    if not loop.remote:
        loop.take(setpoint)


def _by_tag(items: Iterable[T], tags_of: Callable[[T], Iterable[str | None]]) -> dict[str, list[T]]:
    found: dict[str, list[T]] = {}
    for item in items:
        for tag in filter(None, set(tags_of(item))):
            found.setdefault(tag, []).append(item)
    return found
