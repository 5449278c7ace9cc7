"""A site against its own emulated plant, in lock-step and in memory."""

from plant_emulator.dcs import Dcs
from plant_emulator.memory_link import MemoryLink
from plant_emulator.plants import PLANTS
from runtime.scan.links import Links
from runtime.scan.modes import Mode
from runtime.scan.sink import Sink
from runtime.scan.station import Station
from runtime.studies.extras import with_extras
from runtime.studies.site_plant import Mismatch, site_installation
from tests.support.sites import site_of


def finish(coroutine):
    """Run a coroutine that never has to wait."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it waited")


class RecordingLink(MemoryLink):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.log = []

    async def write(self, values, *_):
        failure = await super().write(values)
        if failure is None:
            self.log += values.items()
        return failure


class RecordingSink(Sink):
    def __init__(self):
        self.events, self.models, self.aside = [], {}, []

    def event(self, loop, event):
        self.events.append(event)

    def save_model(self, loop, parts):
        self.models.setdefault(loop, {}).update(parts)

    def set_aside(self, loop, name, why, *, model):
        self.aside.append(name)


class Bench:
    finish = staticmethod(finish)

    def __init__(self, document, plant=None, *, seed=0, restored=None, sink=lambda _: RecordingSink(), **mismatch):
        """`plant` is another document to make the plant from, or the name of a built-in one."""
        self.site = site_of(document)
        if isinstance(plant, str):
            installation = PLANTS[plant]()
        else:
            installation = site_installation(site_of(plant or document), Mismatch.model_construct(**mismatch))
        self.dcs, self.sink = Dcs(with_extras(installation, self.site), seed), sink(self.site)
        self.link = RecordingLink("dcs", self.dcs, self.site.tags, 2.0)
        self.station = Station(self.site, Links(self.site, {"dcs": self.link}), self.sink, restored)
        self.name = "unit" if "unit" in self.site.loops else next(iter(self.site.loops))
        self.runner = self.station.loops[self.name]
        self.period = self.site.loops[self.name].scan

    @property
    def status(self):
        return self.station.status()["loops"][self.name]

    @property
    def state(self):
        return self.runner.supervisor.state

    def true(self, name):
        return self.dcs.truth()[name]

    def run(self, scans=1, watch=None):
        """Returns the true value of `watch` after each scan."""
        seen = []
        for _ in range(scans):
            self.dcs.advance(self.period)
            for runner in self.station.loops.values():
                self.finish(self.station.scan_in_step(runner, self.dcs.time))
            seen.append(self.true(watch) if watch else None)
        return seen

    def until(self, condition, most=1000):
        for scans in range(most):
            if condition():
                return scans
            self.run()
        raise AssertionError(f"not within {most} scans: {self.status['mode']}, {self.status['reasons']}")

    def request(self, mode):
        self.finish(self.station.request_mode(self.name, Mode(mode)))

    def engage(self, mode="normal"):
        self.request(mode)
        self.until(lambda: self.state.mode == mode)
        return self

    def step_test(self, steps=None, hold=None, duration=None, seed=0):
        plan = self.station.plan_test(self.name, steps or {}, hold, duration, seed)
        assert (why := self.station.start_test(self.name, plan)) is None, why
        return self

    def set(self, path, value):
        self.finish(self.station.change(self.name, path, value))

    def operate(self, control, value):
        self.dcs.operate(control, value)

    def written(self, tag):
        return [value for name, value in self.link.log if name == tag]

    def told(self, name):
        return [event.text for event in self.sink.events if event.name == name]
