"""`millpilot demo`: a plant behind a Modbus server, and the runtime against it, in one process on one fast clock."""

import asyncio
import math
import secrets
import tempfile
from argparse import Namespace
from pathlib import Path

import config
from drivers.problems import InputError, as_word, suggest
from plant_emulator.dcs import Dcs
from runtime.cli.init import write_site
from runtime.cli.live_view import LiveView
from runtime.cli.logs import logging_on
from runtime.cli.run import opened
from runtime.cli.stopping import run_until_stopped
from runtime.cli.training import Training
from runtime.scan.clock import Clock
from runtime.scan.modes import Mode
from runtime.scan.record import Event
from runtime.scan.station import Station
from runtime.site.load import load_site
from runtime.site.locate import EMULATED
from runtime.site.schema import Site
from runtime.store.sink import StoreSink
from runtime.store.users import Users
from runtime.studies.rig import Pacer, layouts, serving
from runtime.studies.scenario import Scenario, load_scenario
from runtime.studies.script import Script

_SCANS_A_SECOND = 10
_USER = "demo"


def run(arguments: Namespace) -> int:
    if arguments.plant not in (known := config.names(config.DEMOS)):
        raise InputError(f'there is no demo of "{arguments.plant}"; {suggest(arguments.plant, known)}')
    scenario = load_scenario(config.DEMOS / f"{arguments.plant}.toml")
    with tempfile.TemporaryDirectory(prefix="millpilot-demo-") as folder, logging_on():
        path = write_site(Path(folder), arguments.plant)
        duration = math.inf if arguments.duration is None else arguments.duration
        run_until_stopped(_demo(scenario, path, arguments.speed or _SCANS_A_SECOND * scenario.sample, duration))
    return 0


async def _demo(scenario: Scenario, path: Path, speed: float, duration: float) -> None:
    site, dcs = load_site(path), scenario.dcs(scenario.file.seed)
    clock = Clock(speed, longest_gap=max(scenario.sample / 4 / speed, 0.02))
    pacer, view, training = Pacer(dcs, clock), LiveView(clock), Training(dcs)
    password = "-".join(secrets.token_hex(2) for _ in range(3))
    Users(site.state_dir / EMULATED).add(_USER, "engineer", password)

    class ViewSink(StoreSink):
        def tell(self, loop: str, event: Event) -> None:
            view.tell(f"{loop}: {event.text}" if loop else event.text)

    def load() -> Site:
        if (edited := load_site(path)).links.keys() - ports.links.keys():
            raise InputError(f"{path}: the demo's plant has no other links: remove the new one")
        return edited.emulated(ports.links)

    async with (
        serving(dcs, layouts(dcs, site), pacer.catch_up) as ports,
        opened(load(), clock, load, emulated=True, sink=ViewSink, more=training.routes()) as own,
        asyncio.TaskGroup() as tasks,
    ):
        station, url = own.station, own.url
        print(
            f"The plant is on Modbus TCP at 127.0.0.1:{next(iter(ports.links.values()))}, at {speed:g} times real time."
        )
        print(f"From another terminal, try: millpilot status {as_word(path)} --emulated\nCtrl-C stops it.")
        invitation = f"The console is at {url} (log in as {_USER}, with the password {password})"
        script = _operate(scenario, station, dcs, clock, view, training)
        jobs = (view.run(station, invitation), pacer.run(), station.run(clock), script)
        running = [tasks.create_task(job) for job in jobs]
        await clock.sleep_until(duration)
        for task in running:
            task.cancel()


async def _operate(
    scenario: Scenario, station: Station, dcs: Dcs, clock: Clock, view: LiveView, training: Training
) -> None:
    """Switch the loops on once they are ready, as an operator would. Then play the upsets, over and over."""
    while not all(runner.supervisor.state.ready for runner in station.loops.values()):
        await clock.sleep_until(clock.now() + scenario.sample)
    for name in station.loops:
        await station.request_mode(name, Mode.NORMAL)
    while True:
        script = Script(scenario.file.events, station, dcs)
        now = 0.0
        while now < scenario.file.duration:
            await clock.sleep_until((before := clock.now()) + scenario.sample)
            if not training.scripted:
                continue
            now += clock.now() - before
            for event in await script.command(now):
                for name, value in (event.disturbance | event.fault).items():
                    view.tell(f"plant: {name} goes to {value:g}")
            script.upset(now)
