"""The schedule and its deadlines, on a clock that the test moves."""

import asyncio
import threading

import pytest

from runtime.loops.mpc import Mpc
from runtime.scan.clock import Clock
from runtime.scan.modes import Mode
from tests.support.bench import Bench
from tests.support.sites import document

pytestmark = pytest.mark.usefixtures("no_leaked_tasks")


class HandClock:
    def __init__(self, time=0.0, speed=0.01, lateness=None):
        self.time, self.speed, self.lateness = time, speed, lateness or {}

    def now(self):
        return self.time

    async def sleep_until(self, moment):
        self.time = max(self.time, moment + self.lateness.get(moment, 0))


@pytest.fixture
def bench():
    made = Bench(document()).engage()
    made.set("y.target", 30)
    made.link.log.clear()
    yield made
    made.runner.host.close()


async def test_late_scans_are_counted_and_skipped_never_bunched(bench):
    clock, times = HandClock(100.0, lateness={101: 0.3, 106: 2.6}), []

    async def scan(now, _):
        times.append(now)
        clock.time += 2.2 if now == 102 else 0.1
        if now >= 110:
            raise asyncio.CancelledError

    bench.runner.scan = scan
    with pytest.raises(asyncio.CancelledError):
        await bench.runner.run(clock)
    assert (times, bench.runner.overruns) == ([100, 101, 102, 105, 109, 110], 5)


async def test_a_solver_that_hangs_holds_then_hands_back_and_its_answer_is_never_used(bench, monkeypatch):
    release, step = threading.Event(), Mpc.step
    monkeypatch.setattr(Mpc, "step", lambda *given: release.wait() and step(*given))
    clock = HandClock(bench.dcs.time, speed=100)
    for expected in ("normal", "normal", "learn-only"):
        clock.time += 1
        await bench.runner.scan(clock.time, clock)
        assert bench.state.mode == expected
        assert "the solver ran out of time" in bench.status["reasons"][0]
    release.set()
    await asyncio.wrap_future(bench.runner.host._job)
    assert (bench.written("u.RSP"), len(bench.written("HB"))) == ([], 3)


@pytest.mark.parametrize(("pause", "tags"), [(0.5, ["u.RSP", "HB"]), (1.5, []), (60, [])])
async def test_a_set_point_that_has_gone_stale_is_dropped(bench, monkeypatch, pause, tags):
    clock, step = HandClock(bench.dcs.time + 1), Mpc.step
    monkeypatch.setattr(Mpc, "step", lambda *given: setattr(clock, "time", clock.time + pause) or step(*given))
    await bench.runner.scan(clock.time, clock)
    assert [tag for tag, _ in bench.link.log] == tags


async def test_switching_off_does_not_wait_for_the_solver_and_no_move_follows(bench, monkeypatch):
    solving, release, step = threading.Event(), threading.Event(), Mpc.step
    monkeypatch.setattr(Mpc, "step", lambda *given: solving.set() or (release.wait() and step(*given)))
    scan = asyncio.create_task(bench.runner.scan(bench.dcs.time + 1, HandClock(bench.dcs.time + 1)))
    await asyncio.to_thread(solving.wait)
    await bench.station.request_mode("unit", Mode.LEARN_ONLY)
    assert bench.link.log == [("ACTIVE", 0)]
    await bench.station.request_mode("unit", Mode.NORMAL)
    release.set()
    await scan
    assert bench.written("u.RSP") == []


async def test_switching_off_while_engaging_cancels_the_claim():
    bench = Bench(document())
    bench.run(50)
    bench.request("normal")
    writing, go_on, write = asyncio.Event(), asyncio.Event(), bench.link.write

    async def slow(values, *_):
        writing.set()
        await go_on.wait()
        return await write(values)

    bench.link.write = slow
    bench.link.log.clear()
    scan = asyncio.create_task(bench.runner.scan(bench.dcs.time + 1))
    await writing.wait()
    off = asyncio.create_task(bench.station.request_mode("unit", Mode.LEARN_ONLY))
    await asyncio.sleep(0)
    go_on.set()
    await asyncio.gather(scan, off)
    assert bench.link.log == [("u.RSP", 50), ("ACTIVE", 0)]


async def test_a_scan_that_raises_hands_back(bench):
    bench.link.read = None
    await bench.runner.scan(bench.dcs.time + 1)
    assert (bench.state.requested, bench.link.log) == ("learn-only", [("ACTIVE", 0)])


def test_a_forgiving_clock_stands_still_through_a_stall(monkeypatch):
    ticks = iter([0.0, 0.01, 5.0, 5.01])
    monkeypatch.setattr("runtime.scan.clock._monotonic", lambda: next(ticks))
    clock = Clock(100, longest_gap=0.02)
    assert [clock.now() for _ in range(3)] == pytest.approx([1, 3, 4])


async def test_a_slow_tracking_write_is_still_followed_by_the_claim():
    bench = Bench(document())
    bench.run(50)
    bench.request("normal")
    clock, write = HandClock(bench.dcs.time + 1), bench.link.write
    bench.link.write = lambda values, _: setattr(clock, "time", clock.time + 1.2) or write(values)
    await bench.runner.scan(clock.time, clock)
    bench.runner.host.close()
    assert [tag for tag, _ in bench.link.log[-3:]] == ["u.RSP", "ACTIVE", "HB"]
