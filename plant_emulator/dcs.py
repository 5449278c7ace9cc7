"""The emulated DCS: a plant's tags, by name, and the controls with which a test disturbs and breaks it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from plant_emulator.instruments import BaseLoop, DelayLine, Latch, Transmitter
from plant_emulator.plant import Installation

_ANY = (-1e30, 1e30)


@dataclass(frozen=True)
class Control:
    description: str
    get: Callable[[], float]
    set: Callable[[float], None]
    allowed: tuple[float, float] = _ANY
    whole: bool = False  # a switch or a choice

    @property
    def remedy(self) -> str:
        low, high = self.allowed
        if low > high:
            return "it can only be read"
        return f"give {'a whole number, at once,' if self.whole else 'a number'} from {low:g} to {high:g}"

    def accepts(self, value: float) -> bool:
        return self.allowed[0] <= value <= self.allowed[1] and (not self.whole or value == int(value))


def _attribute(owner: Any, name: str, text: str, allowed: tuple[float, float] = _ANY, whole: bool = False) -> Control:
    return Control(text, lambda: float(getattr(owner, name)), partial(setattr, owner, name), allowed, whole)


class Dcs:
    def __init__(self, installation: Installation, seed: int) -> None:
        self.installation, self.time = installation, 0.0
        self.silent = self.refusing = False
        self._plant, self._random = installation.plant, np.random.default_rng(seed)
        self._latches = {shake: Latch(shake) for spec in installation.loops for shake in spec.handshakes}
        self._loops = [BaseLoop(spec, [self._latches[h] for h in spec.handshakes]) for spec in installation.loops]
        self._remotes = {
            spec.remote: [loop for loop in self._loops if loop.spec.remote == spec.remote]
            for spec in installation.loops
            if spec.remote
        }
        self._inputs = {name: disturbance.initial for name, disturbance in installation.disturbances.items()}
        self._inputs.update({spec.variable: spec.initial for spec in installation.loops})
        self._transmitters = {sensor.tag: Transmitter(sensor.noise) for sensor in installation.sensors}
        self._transmitters.update({spec.readback: Transmitter() for spec in installation.loops})
        start = self._inputs | self._plant.outputs()
        self._delays = {s: DelayLine(s.delay, start[s.variable]) for s in installation.sensors if s.delay}
        self.tags = {spec.remote_setpoint: spec.initial for spec in installation.loops}
        self.tags.update({tag: 0.0 for shake in self._latches for tag in (shake.active, shake.heartbeat) if tag})
        self.writable = frozenset(self.tags)
        self.controls = self._list_controls()
        self._sample()
        self._publish()

    def advance(self, seconds: float) -> None:
        if seconds <= 0:
            return
        steps = max(1, math.ceil(seconds / self._plant.longest_step - 1e-9))
        start, inputs = self.time, self._inputs
        for step in range(1, steps + 1):
            for loop in self._loops:
                inputs[loop.spec.variable] = loop.step(seconds / steps)
            self._plant.step(inputs, seconds / steps)
            if self._delays:
                true = inputs | self._plant.outputs()
                for sensor, line in self._delays.items():
                    line.push(start + seconds * step / steps, true[sensor.variable])
        self.time += seconds
        for latch in self._latches.values():
            latch.watch(self.time)
        self._sample()
        self._publish()

    def write(self, tag: str, value: float) -> None:
        """A client's write to one of the ``writable`` tags."""
        changed, self.tags[tag] = value != self.tags[tag], value
        latches = self._latches.values()
        granted = [latch.granted for latch in latches]
        for shake, latch in self._latches.items():
            if tag == shake.active:
                latch.on_active(bool(value), self.time)
            elif tag == shake.heartbeat and changed:
                latch.on_beat(self.time)
        shifted = [latch for latch, before in zip(latches, granted, strict=True) if latch.granted != before]
        for loop in self._loops:
            claimed = bool(shifted) and any(latch.granted for latch in loop.latches if latch in shifted)
            if claimed or tag == loop.spec.remote_setpoint:
                if loop.remote:
                    loop.take(self.tags[loop.spec.remote_setpoint])
                self._publish_readback(loop)
        if shifted:
            self._publish()

    def operate(self, control: str, value: float) -> None:
        """Set one of the ``controls``, to a value that it accepts."""
        self.controls[control].set(value)
        self._publish()

    def truth(self, *, internals: bool = False) -> dict[str, float]:
        """The plant as it really is, with each base loop's set point."""
        setpoints = {f"{loop.spec.variable}_setpoint": loop.setpoint for loop in self._loops}
        return self._plant.outputs() | self._inputs | setpoints | (self._plant.internals() if internals else {})

    def _sample(self) -> None:
        true, sensors = self._inputs | self._plant.outputs(), self.installation.sensors
        for sensor, draw in zip(sensors, self._random.standard_normal(len(sensors)).tolist(), strict=True):
            value = self._delays[sensor].delayed() if sensor.delay else true[sensor.variable]
            self.tags[sensor.tag] = self._transmitters[sensor.tag].show(value, draw)

    def _publish(self) -> None:
        for loop in self._loops:
            self._publish_readback(loop)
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
            )
            for name, disturbance in self.installation.disturbances.items()
        }
        for loop in self._loops:
            name, clamps = loop.spec.name, (max(loop.low, _ANY[0]), min(loop.high, _ANY[1]))
            controls[f"{name}.LOCAL"] = _attribute(loop, "local", "1 switches the loop to local", (0, 1), True)
            controls[f"{name}.LOCAL_SP"] = Control(
                "the operator's set point, taken while the loop is not remote",
                partial(getattr, loop, "setpoint"),
                partial(_take_local, loop),
            )
            loop.low, loop.high = clamps
            controls[f"{name}.CLAMP_LOW"] = _attribute(loop, "low", "lowest set point that the loop takes", clamps)
            controls[f"{name}.CLAMP_HIGH"] = _attribute(loop, "high", "highest set point that the loop takes", clamps)
        measured = {sensor.tag for sensor in self.installation.sensors}
        for tag, transmitter in self._transmitters.items():
            controls[f"{tag}.FAULT"] = _attribute(transmitter, "fault", "0 healthy, 1 failed, 2 frozen", (0, 2), True)
            if tag in measured:
                controls[f"{tag}.BIAS"] = _attribute(transmitter, "bias", "added to the reading")
                controls[f"{tag}.NOISE"] = _attribute(transmitter, "noise", "standard deviation", (0, _ANY[1]))
        controls["DCS.SILENT"] = _attribute(self, "silent", "1: only these controls are answered", (0, 1), True)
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
