"""Quality beyond the protocol, computed tags and permissives."""

import math

import pytest

from drivers.problems import InputError
from tests.support.bench import Bench
from tests.support.sites import document, site_of

LAG = {"gain": 2.0, "tau": "5s", "delay": "2s"}


def with_tags(tags, made=None, **link):
    made = made or document()
    made["links"]["dcs"].update(link)
    for place, (name, keys) in enumerate(tags.items()):
        spare = {} if "expression" in keys else {"link": "dcs", "address": f"input:{50 + 2 * place}", "type": "float32"}
        made["tags"][name] = {**made["tags"].get(name, spare), **keys}
    return made


def quality(bench):
    return bench.status["cv"]["y"]["quality"], bench.state.mode


def test_a_frozen_sensor_stops_feeding_back():
    bench = Bench(with_tags({"y.PV": {"frozen_after": "10s"}})).engage()
    bench.operate("y.PV.FAULT", 2)
    assert bench.until(lambda: bench.state.mode == "predictive-only") == 11
    assert bench.status["reasons"] == ["y.PV is frozen: it has not changed for 10s"]
    bench.operate("y.PV.FAULT", 0)
    bench.run()
    assert quality(bench) == ("good", "normal")


def test_a_spike_is_ignored_and_a_real_step_is_believed_in_the_end():
    bench = Bench(with_tags({"y.PV": {"max_rate": 1.0}})).engage()
    bench.operate("y.PV.BIAS", 500)
    assert (bench.run(1, "u_setpoint"), quality(bench)) == ([pytest.approx(50, abs=0.1)], ("bad", "predictive-only"))
    bench.operate("y.PV.BIAS", 0)
    bench.run()
    assert quality(bench) == ("good", "normal")
    bench.operate("y.PV.BIAS", 3.5)
    bench.run()
    assert bench.until(lambda: quality(bench)[0] == "good") == 3


@pytest.mark.parametrize(("keys", "bad"), [({}, 0), ({"status_good": [192, 216]}, 24)])
def test_the_dcs_can_mark_a_measurement_bad(keys, bad):
    bench = Bench(with_tags({"y.PV": {"status": "OK", **keys}, "OK": {}})).engage()
    bench.operate("OK.VALUE", bad)
    bench.run()
    assert bench.status["reasons"] == [f"the DCS marks y.PV as bad: OK is {bad}"]
    bench.operate("OK.VALUE", 216)
    bench.operate("OK.FAULT", 1)
    bench.run()
    assert quality(bench) == ("bad", "predictive-only")


def test_values_that_outlive_the_dcss_heartbeat_are_not_good():
    bench = Bench(with_tags({"PULSE": {}}, heartbeat="PULSE", heartbeat_timeout="3s"))
    bench.run()
    assert quality(bench)[0] == "uncertain"
    bench.engage()
    bench.dcs.installation.pulses.clear()
    assert bench.until(lambda: quality(bench)[0] == "bad") == 4
    assert ["link dcs is stale" in reason for reason in bench.status["reasons"]] == [True]
    bench.link.log.clear()
    bench.run(10)
    assert (bench.written("u.RSP"), bench.state.requested, bench.dcs.tags["ACTIVE"]) == ([], "learn-only", 0)


def test_a_heartbeat_that_comes_back_different_but_dead_vouches_for_nothing():
    bench = Bench(with_tags({"PULSE": {}}, heartbeat="PULSE", heartbeat_timeout="3s"))
    bench.run(5)
    bench.operate("DCS.SILENT", 1)
    bench.run(20)
    bench.dcs.installation.pulses.clear()
    bench.operate("DCS.SILENT", 0)
    assert {bench.run() and quality(bench)[0] for _ in range(8)} == {"uncertain", "bad"}


def test_a_filter_lags_and_starts_afresh_after_a_gap():
    bench = Bench(with_tags({"y.PV": {"filter": "4s"}}))
    bench.operate("y.PV.NOISE", 0)
    bench.run()
    bench.operate("y.LOAD", 1.0)
    bench.run(4)
    assert bench.status["cv"]["y"]["value"] == pytest.approx(21 - math.exp(-1))
    for fault in (1, 0):
        bench.operate("y.PV.FAULT", fault)
        bench.run()
    assert bench.status["cv"]["y"]["value"] == 21


def test_a_computed_disturbance_carries_value_quality_and_range():
    made = document({"y": {"u": LAG, "d": LAG}}, dv=["d"])
    del made["tags"]["d.PV"]
    tags = {
        "d.PV": {"expression": "total / 2", "valid": [0, 10]},
        "total": {"expression": "'F-1' + F2"},
        "F-1": {},
        "F2": {},
    }
    bench = Bench(with_tags(tags, made))
    for control, value, expected in (
        ("F2.VALUE", 4, (2.5, "good")),
        ("F2.VALUE", 41, (21, "bad")),
        ("F2.FAULT", 1, (None, "bad")),
    ):
        bench.operate(control, value)
        bench.run()
        assert (bench.status["dv"]["d"]["value"], bench.status["dv"]["d"]["quality"]) == expected


def permitted():
    return Bench(with_tags({"PUMP": {}, "FI-1": {"valid": [0, 60]}}, document(permissive="PUMP and 'FI-1' > 20")))


def test_a_false_permissive_hands_back_and_only_a_person_starts_it_again():
    bench = permitted().engage()
    bench.operate("FI-1.VALUE", 19)
    bench.run()
    assert (bench.state.requested, bench.dcs.tags["ACTIVE"]) == ("learn-only", 0)
    assert bench.status["reasons"] == [
        "control was handed back on this fault: the permissive is false: PUMP and 'FI-1' > 20"
    ]
    bench.link.log.clear()
    bench.request("predictive-only")
    bench.run(5)
    bench.operate("FI-1.VALUE", 30)
    bench.run(20)
    assert (bench.state.requested, bench.written("u.RSP")) == ("learn-only", [])


def test_an_unknown_permissive_holds_and_then_hands_back():
    bench = permitted().engage()
    bench.operate("PUMP.FAULT", 1)
    bench.link.log.clear()
    assert (bench.until(lambda: not bench.state.active), bench.written("u.RSP")) == (6, [])


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"a": {"expression": "b + 1"}, "b": {"expression": "a"}}, "it depends on itself"),
        ({"a": {"expression": "FI-1 * 2"}, "FI-1": {}}, "put a name with a dash in single quotes, as 'FI-1'"),
        ({"y.PV": {"status": "nothing"}}, 'tags."y.PV".status: there is no tag "nothing"'),
        ({"u.SP": {"filter": "1s"}}, "the guard needs the true read-back"),
    ],
)
def test_mistakes(tags, message):
    with pytest.raises(InputError, match=message):
        site_of(with_tags(tags))
