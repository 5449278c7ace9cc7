"""What keeps a large site's work even. Its timing is in benchmarks/load.py."""

import gc
import json

import pytest

from runtime.scan import haste
from runtime.scan.modes import Mode
from runtime.scan.past import Past
from runtime.site.schema import HistorySettings
from runtime.store import recorder
from tests.support.bench import Bench
from tests.support.recorded import Recorded
from tests.support.sites import document

ADAPTED = {"gain": 2.0, "tau": "5s", "delay": "2s", "gain_range": [1, 4]}


def alike(count):
    made = document({f"y{n}": {f"u{n}": ADAPTED} for n in range(count)}, adaptation="mwac")
    whole = made["loops"].pop("unit")
    for n in range(count):
        made["tags"][f"HB{n}"] = made["tags"]["HB"] | {"address": f"holding:{100 + n}"}
        made["tags"][f"ACTIVE{n}"] = made["tags"]["ACTIVE"] | {"address": f"coil:{1 + n}"}
        parts = {"mv": f"u{n}", "cv": f"y{n}", "model": f"y{n}"}
        own = {group: {name: whole[group][name]} for group, name in parts.items()}
        made["loops"][f"unit{n}"] = whole | own | {"heartbeat": f"HB{n}", "active": f"ACTIVE{n}"}
    return made


def test_like_loops_learn_in_different_scans_and_each_replays_exactly(tmp_path, cli):
    with Recorded(tmp_path, alike(3), gain=1.4) as bench:
        loops, learners = bench.station.loops, []
        for name in loops:
            bench.finish(bench.station.request_mode(name, Mode.NORMAL))
        bench.until(lambda: all(own.supervisor.state.mode == "normal" for own in loops.values()))
        for target in (26, 20, 26):
            for n, name in enumerate(loops):
                bench.finish(bench.station.change(name, f"y{n}.target", target))
            for _ in range(50):
                bench.run()
                learners.append([name for name, own in loops.items() if own.supervisor.current.learned])
    assert {tuple(own) for own in learners} == {(), ("unit0",), ("unit1",), ("unit2",)}
    replayed = json.loads(cli("replay", bench.path, "--json")[1])["loops"]
    assert [(own["exact"], own["differing"]) for own in replayed.values()] == [(True, 0)] * 3


def test_only_the_parts_that_were_learned_anew_are_saved():
    bench = Bench(document({"y": {"u": ADAPTED}, "z": {"v": ADAPTED}}, adaptation="mwac"), gain=1.4)
    saved = []
    bench.sink.save_model = lambda _, parts: saved.append(set(parts))
    for name in ("u", "v"):
        for step in (2, -2, 0):
            bench.run(45)
            bench.operate(f"{name}.LOCAL_SP", 50 + step)
        bench.run(150)
    assert (saved[0], saved[-1], set(bench.runner.host.learned)) == ({"y.u"}, {"z.v"}, {"y.u", "z.v"})


def test_past_scans_come_back_whole_and_give_the_collector_nothing_to_look_through():
    bench, past, seen = Bench(document()).engage(), Past(), []
    past.keep(1000)
    bench.set("y.target", 25)
    for _ in range(8):
        bench.run()
        past.add(own := bench.runner.supervisor.seen)
        seen.append(own._replace(may_learn=False))
    assert own.may_learn
    latest, everything = past.to_rehearse(5, own.settings), past.to_rehearse(20, own.settings)
    before = len(gc.get_objects())
    for _ in range(500):
        past.add(own._replace(scans=2))
    assert len(gc.get_objects()) - before < 100
    assert (list(latest), list(everything), list(past.to_rehearse(0, own.settings))) == (seen[3:], seen, [])


def test_a_large_loop_s_lessons_wait_for_room_and_every_output_gets_them():
    outputs = {f"y{n}": {"u": ADAPTED | {"tau": f"{7 + n / 2}s"}} for n in range(12)}  # up to eight fall due at once
    bench = Bench(document(outputs, adaptation="mwac"), gain=1.4)
    saved = []
    bench.sink.save_model = lambda _, parts: saved.append(len(parts))
    for step in (2, -2, 2, -2, 2, 0):
        bench.run(45)
        bench.operate("u.LOCAL_SP", 50 + step)
    gains = [bench.status["model"][name]["u"]["gain"] for name in outputs]
    assert (max(saved), gains) == (3, pytest.approx([2.8] * 12, rel=0.05))


def test_a_step_is_pressed_only_late_in_its_allowance(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(haste, "monotonic", lambda: now[0])
    with haste.allowed(100), haste.allowed(10):
        early, now[0] = haste.is_pressed(), 3.0
        late = haste.is_pressed()
    assert (early, late, haste.is_pressed()) == (False, True, False)


def test_history_waits_for_a_pressed_step_but_not_for_ever(tmp_path, monkeypatch):
    now = [0.0]

    def sleep(_):
        now[0] += 0.25

    paced = recorder.Recorder(tmp_path / "history.db", HistorySettings())
    paced.close()  # its thread, which is to see none of these stand-ins
    paced._closing.clear()
    monkeypatch.setattr(recorder, "sleep", sleep)
    monkeypatch.setattr(recorder, "monotonic", lambda: now[0])
    monkeypatch.setattr(haste, "is_pressed", lambda: True)
    assert [(item, now[0]) for item in paced._paced("abc")] == [("a", 0), ("b", 1.25), ("c", 1.5)]
