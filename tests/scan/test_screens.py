"""Running a loop from the DCS's own screens."""

import pytest

from runtime.scan.modes import Mode
from tests.support.bench import Bench, finish
from tests.support.sites import document


@pytest.fixture
def bench():
    own = {"target_tag": "TARGET", "low_tag": "LOW", "high_tag": "HIGH", "prediction_tag": "AHEAD"}
    keys = {"request_tag": "REQUEST", "mode_tag": "MODE", "ready_tag": "READY", "alarm_tag": "ALARM"}
    made = document(cv={"y": {"limits": [10, 30], "engineer_limits": [0, 50], **own}}, **keys)
    for place, name in enumerate([*own.values(), *keys.values()]):
        made["tags"][name] = {"link": "dcs", "address": f"holding:{20 + 2 * place}", "type": "float32"}
    return Bench(made)


def shown(bench):
    return [bench.dcs.tags[name] for name in ("MODE", "READY", "ALARM")]


def ask(bench, value, scans=4):
    bench.operate("REQUEST.VALUE", value)
    bench.run(scans)


def test_modes_go_in_and_status_comes_out(bench):
    bench.run(50)
    assert shown(bench) == [0, 1, 0]
    for value, mode in ((1, "normal"), (2, "predictive-only"), (0, "learn-only")):
        ask(bench, value)
        assert (bench.state.mode, shown(bench)) == (mode, [value, 1, 0])
    assert bench.dcs.tags["ACTIVE"] == 0


def test_a_standing_request_engages_nothing_after_a_start_or_a_shed(bench):
    ask(bench, 1, 60)
    assert bench.state.requested == "learn-only"
    ask(bench, 0)
    ask(bench, 1)
    bench.operate("u.LOCAL", 1)
    bench.run()
    bench.operate("u.LOCAL", 0)
    bench.run(60)
    assert (bench.state.requested, shown(bench)) == ("learn-only", [0, 1, 1])
    ask(bench, 0)
    ask(bench, 1)
    assert shown(bench) == [1, 1, 0]


def test_a_request_made_during_a_long_outage_does_not_engage(bench):
    bench.run(50)
    bench.operate("DCS.SILENT", 1)
    ask(bench, 1, 10)
    bench.operate("DCS.SILENT", 0)
    bench.run(60)
    assert bench.state.requested == "learn-only"
    assert "REQUEST changed while it could not be read" in bench.status["reasons"][0]


def test_a_standby_servers_values_ask_for_nothing_but_off(bench):
    bench.run(50)
    read, server = bench.link.read, [1]

    async def from_another(names, time):
        return {name: own._replace(origin=server[0]) for name, own in (await read(names, time)).items()}

    bench.link.read = from_another
    bench.operate("TARGET.VALUE", 25)
    ask(bench, 1)
    assert (bench.state.requested, bench.status["cv"]["y"]["target"], len(bench.status["alarms"])) == (
        "learn-only",
        20,
        2,
    )
    bench.engage()
    server[0] = 2
    ask(bench, 0, 1)
    assert bench.state.requested == "learn-only"


def test_targets_and_limits_act_on_a_change_and_are_checked(bench):
    bench.engage()
    bench.set("y.target", 22)
    bench.run(3)
    assert bench.status["cv"]["y"]["target"] == 22
    for name, value in (("LOW", 35), ("HIGH", 45), ("TARGET", 40.1)):
        bench.operate(f"{name}.VALUE", value)
    bench.run(60)
    assert [bench.status["cv"]["y"][key] for key in ("low", "high", "target")] == [35, 45, 40.1]
    assert bench.dcs.tags["AHEAD"] == pytest.approx(40.1, abs=0.1)
    bench.operate("TARGET.VALUE", 400)
    ask(bench, 7)
    assert (bench.status["cv"]["y"]["target"], shown(bench)) == (40.1, [1, 1, 1])
    assert sorted(reason[:20] for reason in bench.status["reasons"]) == ["REQUEST is 7, which ", "the value entered in"]


def test_a_status_tag_that_cannot_be_written_stops_no_control(bench):
    bench.engage()
    bench.dcs.writable -= {"AHEAD"}
    bench.set("y.target", 25)
    assert bench.run(60, "y")[-1] == pytest.approx(25, abs=0.1)
    assert (bench.state.mode, len(bench.told("alarm")), bench.status["alarms"][0]["id"]) == (
        "normal",
        1,
        "screen-tag-bad",
    )


def test_the_screen_is_told_on_the_way_out(bench):
    bench.engage()
    finish(bench.runner.request(Mode.LEARN_ONLY, leaving=True))
    assert shown(bench) == [0, 0, 0]
