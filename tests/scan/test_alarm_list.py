import pytest

from drivers.problems import InputError
from runtime.scan.annunciator import Annunciator, Symptom
from runtime.scan.modes import Condition
from runtime.scan.sink import SCRIPT
from runtime.scan.symptoms import REMEDIES
from tests.support.recorded import EPOCH, Recorded
from tests.support.restartable import Restartable
from tests.support.sites import document

LAG = {"gain": 2.0, "tau": "5s", "delay": "2s"}
SITE = document(
    {"y": {"u": LAG, "d": LAG}}, dv=["d"], cv={"y": {"limits": [10, 22], "alarm_deadband": 1}}, watchdog="20s"
)


@pytest.fixture
def bench(tmp_path):
    with Recorded(tmp_path, SITE) as made:
        yield made.engage()


def states(bench):
    return [(own["id"], own["priority"], own["active"], own["acknowledged"]) for own in bench.alarms]


def acknowledge(bench):
    assert bench.finish(bench.station.alarms.acknowledge([own["key"] for own in bench.alarms], SCRIPT)) is None


def test_every_alarm_says_what_to_do():
    assert REMEDIES.keys() == {condition for condition in Condition if condition.alarm}


@pytest.mark.parametrize("acknowledged_first", [True, False])
def test_an_alarm_stays_until_it_has_cleared_and_been_acknowledged(bench, acknowledged_first):
    bench.operate("y.PV.FAULT", 1)
    bench.run()
    assert states(bench) == [("output-bad", "medium", True, False)]
    if acknowledged_first:
        acknowledge(bench)
        assert states(bench) == [("output-bad", "medium", True, True)]
    bench.operate("y.PV.FAULT", 0)
    bench.run()
    assert states(bench) == ([] if acknowledged_first else [("output-bad", "medium", False, False)])
    acknowledge(bench)
    assert states(bench) == []


def test_a_minor_fault_must_last_to_be_an_alarm_and_does_not_chatter(bench):
    for fault, scans, listed in [(1, 3, 0), (0, 1, 0), (1, 3, 0), (1, 1, 1), (0, 2, 1), (1, 5, 1)]:
        bench.operate("d.PV.FAULT", fault)
        bench.run(scans)
        assert [(own["active"], own["count"]) for own in bench.alarms] == [(True, 1)] * listed


def test_a_limit_alarm_has_a_deadband(bench):
    bench.set("u.low", 50)
    bench.set("y.tolerance", 50)
    for load, active in [(2.7, False), (3.5, True), (2.4, True), (1.5, False)]:
        bench.operate("y.LOAD", load)
        bench.run(60)
        assert any(own["active"] for own in bench.alarms if own["id"] == "output-limit") == active


def test_a_dead_link_is_one_alarm_and_then_a_hand_back(bench):
    bench.operate("DCS.SILENT", 1)
    bench.run(10)
    assert states(bench) == [("link-down", "medium", True, False)]
    bench.run(20)
    assert [own[:2] for own in states(bench)] == [("watchdog", "high"), ("link-down", "medium")]


def test_shelving_runs_out(bench):
    bench.operate("y.PV.FAULT", 1)
    bench.run()
    key = bench.alarms[0]["key"]
    with pytest.raises(InputError, match="up to 24h"):
        bench.finish(bench.station.alarms.shelve(key, 1e6, SCRIPT))
    bench.finish(bench.station.alarms.shelve(key, 10, SCRIPT))
    for fault in (0, 1):
        bench.operate("y.PV.FAULT", fault)
        bench.run(4)
    assert (bench.alarms[0]["shelved_until"] is not None, bench.alarms[0]["acknowledged"]) == (True, True)
    assert bench.state.mode == "predictive-only"
    bench.run(2)
    assert (bench.alarms[0]["shelved_until"], bench.alarms[0]["acknowledged"]) == (None, False)


@pytest.mark.parametrize("step", [-1e7, 1e7])
def test_setting_the_date_changes_no_shelf_s_length(step):
    alarms, symptom = Annunciator([], ["unit"]), [Symptom("a", "", "low", "", "", "")]
    alarms.update("unit", symptom, 0, EPOCH)
    alarms.shelve("unit/a/", 100, EPOCH)
    for now, shelved in ((1, True), (99, True), (100, False)):
        alarms.update("unit", symptom, now, EPOCH + step + now)
        assert (alarms.listed()[0]["shelved_until"] is not None) == shelved


def test_alarms_outlive_a_restart(tmp_path):
    with Recorded(tmp_path, SITE) as first:
        first.engage().operate("d.PV.FAULT", 1)
        first.run(5)
        acknowledge(first)
        first.operate("u.LOCAL", 1)
        first.run(2)
        since = [own["since"] for own in first.alarms]
    with Recorded(tmp_path, SITE, origin=EPOCH + 1000) as second:
        second.operate("d.PV.FAULT", 1)
        second.run(5)
        assert states(second) == [("shed", "high", True, False), ("disturbance-bad", "low", True, True)]
        assert [own["since"] for own in second.alarms] == since


@pytest.mark.parametrize(
    ("end", "alarm"), [("killed", "interrupted"), ("shed", "shed"), ("stopped", None), ("switched off", None)]
)
def test_a_loop_that_nobody_switched_off_has_an_alarm_after_a_restart_until_it_is_asked_again(
    tmp_path, logs, end, alarm
):
    with Restartable(tmp_path, SITE) as bench:
        bench.engage()
        if end == "shed":
            bench.operate("u.LOCAL", 1)
            bench.run()
            bench.operate("u.LOCAL", 0)
        elif end == "switched off":
            bench.request("learn-only")
        for acknowledged in (False, True):
            bench.stop(killed=end != "stopped")
            bench.start()
            bench.run(5)
            assert states(bench) == [(alarm, "high", True, acknowledged)] * bool(alarm)
            acknowledge(bench)
        bench.engage()
        assert states(bench) == []
    told = [(own["log_level"], own["loop"]) for own in logs if "without warning" in own.get("text", "")]
    assert told == [("error", "unit")] * (end == "killed")  # and not again at the second restart


def test_a_scheduled_change_that_cannot_be_made_is_an_alarm(bench, monkeypatch):
    async def full(*_):
        raise OSError("the disk is full")

    bench.station.announce("unit", "y.target", 21, 3.0)
    monkeypatch.setattr(bench.sink, "save_change", full)
    bench.run(8)
    assert states(bench) == [("not-changed", "medium", False, False)]
