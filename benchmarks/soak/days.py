"""Simulated days: the scan, the alarm list, the log and both files as they run in a mill, on the plant's time."""

import asyncio
import time
from pathlib import Path

from benchmarks.soak.gauges import Gauges
from benchmarks.soak.shift import Shift, set_up
from plant_emulator.dcs import Dcs
from plant_emulator.memory_link import MemoryLink
from runtime.scan.clock import Clock
from runtime.scan.links import Links
from runtime.scan.station import Station
from runtime.scan.worker import Worker
from runtime.site.load import load_site
from runtime.store import database, history
from runtime.store.recorder import Recorder
from runtime.store.sink import StoreSink

_SAMPLES = 120


class _PlantClock(Clock):
    def __init__(self, dcs: Dcs) -> None:
        super().__init__(speed=1e6)
        self._dcs = dcs

    def now(self) -> float:
        return self._dcs.time


async def soak(plant: str, days: float, folder: Path) -> list[str]:
    """Returns what went wrong."""
    scenario, path = set_up(plant, folder)
    site, gauges, began = load_site(path), Gauges(), time.monotonic()
    site.state_dir.mkdir()
    dcs = scenario.dcs(0)
    clock = _PlantClock(dcs)
    recorder = Recorder(site.state_dir / history.NAME, site.history, clock.speed)
    sink = StoreSink(database.Database(site.state_dir / database.NAME), recorder, clock)
    links = {name: MemoryLink(name, dcs, site.tags_on(name), link.timeout) for name, link in site.links.items()}
    station = Station(site, Links(site, links), sink)
    shift, steps = Shift(scenario, station, dcs, 500), round(days * 86400 / scenario.sample)
    faults: set[str] = set()
    flusher = Worker("flush")  # asyncio's pool adds a thread now and then, which would count as a leak
    for step in range(steps):
        await shift.act(now := step * scenario.sample)
        for runner in station.loops.values():
            if runner.scans * runner.supervisor.settings.scan <= now:
                await station.scan_in_step(runner, now)
        dcs.advance(scenario.sample)
        if step % 100 == 0:
            await asyncio.wrap_future(flusher.submit(recorder.flush))  # no mill scans as fast as this
            gauges.weigh(site.state_dir)
            faults.update(sink.faults().values())
        if step % max(steps // _SAMPLES, 1) == 0:
            gauges.sample(collect=True)
    flusher.stop()
    await station.close()
    await sink.close()
    recorder.close()
    print(f"{plant}, {days:g} days in {time.monotonic() - began:.0f} s: {shift.summary()}")
    return [*gauges.report(), *shift.crashes, *faults]
