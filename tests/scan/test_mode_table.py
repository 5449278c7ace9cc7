"""Each row of the mode table and the handshake, scan by scan."""

import pytest

from runtime.control.optimiser import Optimiser
from runtime.control.program import SolverError
from runtime.loops.mpc import Mpc
from runtime.scan.modes import Mode
from tests.support.bench import Bench, finish
from tests.support.sites import document, pid_document

LAG = {"gain": 2.0, "tau": "5s", "delay": "2s"}
TWO_BY_TWO = {"y": {"u": LAG, "v": {**LAG, "gain": 0.5}}, "z": {"u": {**LAG, "gain": -0.5}, "v": LAG}}


@pytest.fixture
def bench():
    return Bench(document()).engage()


def modes(bench):
    return bench.status["requested"], bench.status["mode"]


def assert_handed_back(bench, naming):
    assert modes(bench) == ("learn-only", "learn-only")
    assert any(naming in reason for reason in bench.status["reasons"]), bench.status["reasons"]
    assert any("handed back" in alarm["effect"] for alarm in bench.status["alarms"])
    bench.link.log.clear()
    bench.run(100)
    assert bench.link.log[0] == ("ACTIVE", 0)
    assert {tag for tag, _ in bench.link.log} == {"ACTIVE", "HB"}
    assert (modes(bench), bench.status["hand_backs"]) == (("learn-only", "learn-only"), 1)


def test_starts_in_learn_only_and_shows_its_moves_without_writing_them():
    bench = Bench(document())
    assert (*modes(bench), bench.status["ready"]) == ("learn-only", "learn-only", False)
    bench.set("y.target", 30)
    bench.run(2)
    assert bench.link.log == [("ACTIVE", 0), ("HB", 1), ("ACTIVE", 0), ("HB", 2)]
    assert bench.status["mv"]["u"]["proposed"] > 51


def test_is_ready_after_a_look_ahead_and_the_accuracy_window():
    bench = Bench(document(accuracy_window="20s"))
    assert bench.until(lambda: bench.state.ready) == 7 + 20
    assert len(bench.told("ready")) == 1


def test_normal_waits_for_readiness_and_predictive_only_does_not():
    bench = Bench(document())
    bench.request("normal")
    bench.run(20)
    assert modes(bench) == ("normal", "learn-only")
    assert "y.PV has not yet been predicted accurately" in bench.status["reasons"][0]
    assert bench.written("u.RSP") == []
    bench.request("predictive-only")
    bench.run(2)
    assert (*modes(bench), bench.state.ready) == ("predictive-only", "predictive-only", False)
    bench.request("normal")
    bench.run()
    assert modes(bench) == ("normal", "predictive-only")
    bench.until(lambda: bench.state.mode == "normal", 20)
    assert bench.status["reasons"] == []


def test_engaging_tracks_then_claims_then_waits_for_remote():
    bench = Bench(document())
    bench.set("y.target", 30)
    bench.operate("u.LOCAL", 1)
    bench.run(50)
    bench.link.log.clear()
    bench.request("normal")
    bench.run()
    bench.operate("u.LOCAL_SP", 50.125)
    bench.run()
    assert bench.link.log == [("u.RSP", 50), ("ACTIVE", 1), ("HB", 51), ("u.RSP", 50.125), ("HB", 52)]
    assert (modes(bench), bench.status["reasons"]) == (
        ("normal", "learn-only"),
        ["waiting for the DCS to grant u.REMOTE"],
    )
    bench.operate("u.LOCAL", 0)
    bench.run()
    assert (bench.state.mode, bench.written("u.RSP")[-1] > 51) == ("normal", True)


def test_no_remote_within_the_timeout_hands_back():
    bench = Bench(document(engage_timeout="12s"))
    bench.operate("u.LOCAL", 1)
    bench.request("predictive-only")
    bench.until(lambda: bench.state.active)
    assert bench.until(lambda: not bench.state.active) == 13
    assert_handed_back(bench, "u.REMOTE")


def test_switching_off_clears_active_without_a_scan(bench):
    bench.request("learn-only")
    assert (bench.link.log[-1], bench.dcs.tags["u.REMOTE"]) == (("ACTIVE", 0), 0)


def test_off_and_on_between_scans_shows_the_dcs_a_whole_scan_of_off(bench):
    bench.request("learn-only")
    bench.request("normal")
    bench.link.log.clear()
    bench.run(3)
    assert [entry for entry in bench.link.log if entry[0] == "ACTIVE"] == [("ACTIVE", 0), ("ACTIVE", 1)]
    assert bench.state.mode == "normal"


def test_an_inaccurate_model_falls_back_and_resumes(bench):
    bench.operate("y.PV.NOISE", 1.0)
    bench.until(lambda: bench.state.mode != "normal", 100)
    assert (modes(bench), bench.state.ready, bench.dcs.tags["ACTIVE"]) == (("normal", "learn-only"), False, 0)
    assert "the model is inaccurate: y.PV" in bench.status["alarms"][0]["cause"]
    bench.operate("y.PV.NOISE", 0.0)
    bench.until(lambda: bench.state.mode == "normal", 100)
    assert (bench.status["fallbacks"], len(bench.told("resumed")), bench.status["alarms"]) == (1, 1, [])


def test_a_gross_error_falls_back_without_waiting(bench):
    bench.operate("y.LOAD", 40.0)
    assert bench.until(lambda: bench.state.mode == "learn-only") == 1


@pytest.mark.parametrize(("control", "value"), [("y.PV.FAULT", 1), ("y.PV.BIAS", 5000)])
def test_a_bad_critical_output_runs_on_prediction(bench, control, value):
    bench.operate(control, value)
    bench.set("y.target", 25)
    bench.run(40)
    assert (modes(bench), bench.state.ready) == (("normal", "predictive-only"), True)
    assert bench.status["reasons"][0].startswith("y.PV is ")
    assert bench.true("y") == pytest.approx(25, abs=0.2)
    bench.operate(control, 0)
    bench.run()
    assert (bench.state.mode, bench.status["alarms"]) == ("normal", [])


@pytest.mark.parametrize("mode", ["normal", "predictive-only"])
def test_too_long_on_prediction_hands_back(mode):
    bench = Bench(document(blind_for="15s")).engage(mode)
    bench.operate("y.PV.FAULT", 1)
    assert bench.until(lambda: not bench.state.active) == 16
    assert_handed_back(bench, "y.PV")


def test_predictive_only_ignores_analyzers_but_not_other_outputs():
    bench = Bench(document(TWO_BY_TWO, cv={"y": {"analyzer": True}})).engage("predictive-only")
    bench.operate("y.LOAD", 1.0)
    bench.operate("z.LOAD", 1.0)
    bench.run(50)
    assert (bench.true("y"), bench.true("z")) == pytest.approx((21, 20), abs=0.15)
    bench.until(lambda: not bench.state.active, 15)
    assert_handed_back(bench, "y.PV")


def test_a_minor_output_runs_on_prediction_and_is_then_left_out():
    bench = Bench(document(TWO_BY_TWO, cv={"z": {"critical": False}}, blind_for="40s")).engage()
    bench.operate("z.PV.FAULT", 1)
    bench.set("z.target", 22)
    bench.run(40)
    assert (bench.status["cv"]["z"]["state"], bench.true("z")) == ("predicted", pytest.approx(22, abs=0.2))
    bench.run()
    bench.set("z.target", 40)
    bench.run(40)
    assert (bench.status["cv"]["z"]["state"], bench.true("z")) == ("left-out", pytest.approx(22, abs=0.3))
    assert bench.told("mode_changed") == ["learn-only -> normal"]


def test_a_bad_disturbance_is_held_and_returns_without_a_bump():
    bench = Bench(document({"y": {"u": LAG, "d": LAG}}, dv=["d"])).engage()
    bench.operate("d.PV.FAULT", 1)
    bench.operate("d", 1.0)
    bench.run(100)
    assert (bench.state.mode, bench.status["alarms"][0]["id"]) == ("normal", "disturbance-bad")
    bench.operate("d.PV.FAULT", 0)
    assert bench.run(20, "u_setpoint") == pytest.approx([49] * 20, abs=0.08)


FAULTS = [("u.SP.FAULT", "u.SP"), ("DCS.REFUSE_WRITES", "could not be written"), ("DCS.SILENT", "link dcs is down")]


@pytest.mark.parametrize(("fault", "naming"), FAULTS)
def test_a_short_outage_holds_and_control_goes_on(bench, fault, naming):
    bench.set("y.target", 40)
    bench.operate(fault, 1)
    assert len(set(bench.run(3, "u_setpoint"))) == 1
    assert [naming in reason for reason in bench.status["reasons"]] == [True]
    assert len(bench.status["alarms"]) == 1
    bench.operate(fault, 0)
    bench.run(60)
    assert (bench.state.mode, bench.true("y")) == ("normal", pytest.approx(40, abs=0.2))


@pytest.mark.parametrize(("fault", "naming"), FAULTS)
@pytest.mark.parametrize("scans", [5, 20])
def test_an_outage_past_the_watchdog_hands_back_whatever_remote_says(bench, fault, naming, scans):
    bench.operate("DCS.WATCHDOG", 1e6)
    bench.operate(fault, 1)
    bench.run(scans)
    bench.operate(fault, 0)
    bench.run()
    assert bench.status["reasons"][0].startswith("control was handed back on this fault: ")
    assert_handed_back(bench, naming)


def test_moves_that_are_always_refused_hand_back(bench):
    write = bench.link.write

    async def refuse_changes(values, *_):
        refused = values.get("u.RSP", bench.dcs.tags["u.SP"]) != pytest.approx(bench.dcs.tags["u.SP"])
        return "u.RSP could not be written: out of range" if refused else await write(values)

    bench.link.write = refuse_changes
    bench.set("y.target", 30)
    bench.until(lambda: not bench.state.active, 10)
    assert_handed_back(bench, "u.RSP")


def test_a_deaf_runtime_sends_no_heartbeat(bench):
    read, beats = bench.link.read, len(bench.written("HB"))

    async def unanswered(names, time):
        return {
            name: reading.unanswered(time, f"{name} cannot be read")
            for name, reading in (await read(names, time)).items()
        }

    bench.link.read = unanswered
    bench.run(3)
    assert len(bench.written("HB")) == beats


def test_a_stall_past_the_watchdog_hands_back(bench):
    bench.operate("DCS.WATCHDOG", 1e6)
    bench.dcs.advance(5)
    bench.link.log.clear()
    bench.run()
    assert [tag for tag, _ in bench.link.log] == ["ACTIVE", "HB"]
    assert_handed_back(bench, "stalled for 6s")


def test_a_critical_input_in_local_hands_back_until_a_person_asks(bench):
    bench.operate("u.LOCAL", 1)
    bench.run()
    bench.operate("u.LOCAL", 0)
    assert_handed_back(bench, "u.REMOTE")
    assert bench.engage().status["alarms"] == []


def test_a_minor_input_in_local_becomes_feedforward():
    bench = Bench(document({"y": {"u": LAG, "v": LAG}}, mv={"v": {"critical": False}})).engage()
    bench.operate("v.LOCAL", 1)
    bench.operate("v.LOCAL_SP", 53)
    bench.run(60)
    assert (bench.state.mode, bench.status["mv"]["v"]["state"], bench.written("v.RSP")[-1]) == (
        "normal",
        "feedforward",
        53,
    )
    assert (bench.true("u_setpoint"), bench.true("y")) == pytest.approx((47, 20), abs=0.15)
    bench.operate("v.LOCAL", 0)
    assert bench.run(5, "v_setpoint") == pytest.approx([53] * 5, abs=0.1)
    assert bench.status["mv"]["v"]["state"] == "moved"


def fail(*_, **__):
    raise SolverError("it would not converge")


def test_a_solver_failure_holds_and_three_hand_back(bench, monkeypatch):
    for scans in (2, 2, 3):
        bench.run()
        assert bench.state.mode == "normal"
        bench.link.log.clear()
        with monkeypatch.context() as patch:
            patch.setattr(Optimiser, "solve", fail)
            bench.run(scans)
        assert (bench.written("u.RSP"), len(bench.written("HB"))) == ([], scans)
        assert "it would not converge" in bench.status["alarms"][0]["cause"]
    assert_handed_back(bench, "3 scans in a row")


def test_a_loop_that_raises_hands_back_and_the_others_run_on(monkeypatch):
    made, other = document(), pid_document()
    for name, tag in other["tags"].items():
        table, _, number = tag["address"].partition(":")
        made["tags"][f"2{name}"] = {**tag, "address": f"{table}:{int(number) + 50}"}
    made["loops"]["other"] = {
        **other["loops"]["unit"],
        "heartbeat": "2HB",
        "active": "2ACTIVE",
        "mv": {"w": {"write": "2u.RSP", "readback": "2u.SP", "remote": "2u.REMOTE", "limits": [0, 100], "max_move": 1}},
        "cv": {"x": {"read": "2y.PV", "target": 5}},
        "model": {},
    }
    bench = Bench(made)
    finish(bench.station.request_mode("other", Mode.NORMAL))
    bench.engage()
    beats = len(bench.written("HB"))
    with monkeypatch.context() as patch:
        patch.setattr(Mpc, "step", lambda *_: 1 / 0)
        bench.run(2)
    assert (modes(bench), bench.dcs.tags["ACTIVE"], len(bench.written("HB"))) == (
        ("learn-only", "learn-only"),
        0,
        beats,
    )
    assert "ZeroDivisionError" in bench.status["reasons"][0]
    assert bench.station.status()["loops"]["other"]["mode"] == "normal"
    bench.engage()


def test_an_ignored_analyzer_is_timed_while_normal_waits_for_readiness():
    bench = Bench(document(cv={"y": {"analyzer": True}}, blind_for="10s", accuracy_window="200s")).engage(
        "predictive-only"
    )
    bench.request("normal")
    assert bench.until(lambda: not bench.state.active) <= 11


def test_engaging_waits_for_a_minor_input_that_cannot_be_tracked():
    bench = Bench(document({"y": {"u": LAG, "v": LAG}}, mv={"v": {"critical": False}}))
    bench.operate("v.SP.FAULT", 1)
    bench.request("normal")
    bench.run(150)
    assert (modes(bench), bench.status["active"]) == (("normal", "learn-only"), False)
    assert "engaging waits until v.SP can be tracked" in bench.status["reasons"]
    bench.operate("v.SP.FAULT", 0)
    bench.until(lambda: bench.state.mode == "normal", 3)
