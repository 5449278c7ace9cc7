"""Each row of the mode table, with `emulate` and `run` as separate processes on a real socket."""

import signal

import pytest

from runtime.cli.client import Client
from tests.support.processes import wait_for


def says(text):
    return lambda loop: any(text in reason for reason in loop["reasons"])


def assert_handed_back(mill, naming):
    assert says(naming)(mill.until(requested="learn-only", mode="learn-only"))
    wait_for(lambda: not mill.dcs["ACTIVE"])
    setpoint = mill.dcs["u.RSP"]
    assert mill.scans(30)["mode"] == "learn-only"
    assert (mill.dcs["ACTIVE"], mill.dcs["u.REMOTE"], mill.dcs["u.RSP"]) == (0, 0, setpoint)


def reach(mill, target):
    mill.set("y.target", target)
    wait_for(lambda: abs(mill.dcs["y.PV"] - target) < 0.2)


def test_starts_becomes_ready_engages_and_switches_off(mill):
    mill.set("accuracy_window", "1h")
    mill.set("y.target", 24)
    assert mill.scans(10)["mv"]["u"]["proposed"] > 50
    assert (mill.dcs["ACTIVE"], mill.dcs["u.RSP"], mill.dcs["HB"] > 0) == (0, 50, True)
    mill.request("normal")
    assert says("not ready")(mill.scans(5))
    assert (mill.status()["mode"], mill.dcs["ACTIVE"]) == ("learn-only", 0)
    assert not mill.engage("predictive-only")["ready"]
    mill.set("accuracy_window", "15s")
    mill.until(ready=True)
    wait_for(lambda: '"event": "ready"' in mill.output("run"))
    mill.engage()
    reach(mill, 24)
    mill.request("learn-only")
    assert (mill.dcs["ACTIVE"], mill.dcs["u.REMOTE"]) == (0, 0)
    loops = Client(mill.site, True).status["loops"]
    passed = {name: loop["scans"] + loop["overruns"] for name, loop in loops.items()}
    assert passed["unit"] / passed["other"] == pytest.approx(3, rel=0.3)


def test_an_inaccurate_model_falls_back_and_resumes(mill):
    mill.engage()
    mill.dcs["y.PV.NOISE"] = 5
    assert says("inaccurate: y.PV")(mill.until(requested="normal", mode="learn-only"))
    wait_for(lambda: not mill.dcs["ACTIVE"])
    mill.dcs["y.PV.NOISE"] = 0
    assert mill.until(mode="normal")["resumes"] >= 1


def test_a_bad_critical_output_predicts_recovers_and_at_last_hands_back(mill):
    mill.engage()
    mill.dcs["y.PV.BIAS"] = 5000
    assert "y.PV is outside its valid range" in mill.until(requested="normal", mode="predictive-only")["reasons"]
    mill.dcs["y.PV.BIAS"] = 0
    mill.until(mode="normal")
    mill.set("blind_for", "20s")
    mill.dcs["y.PV.FAULT"] = 1
    assert_handed_back(mill, "y.PV has not been used for 20s")


def test_minor_outputs_disturbances_and_inputs_leave_the_mode_alone(mill):
    mill.engage()
    mill.dcs["z.PV.FAULT"] = 1
    mill.until(lambda loop: loop["cv"]["z"]["state"] == "predicted")
    mill.set("blind_for", "10s")
    mill.until(lambda loop: loop["cv"]["z"]["state"] == "left-out")
    mill.dcs["d.PV.FAULT"] = 1
    assert says("d.PV")(mill.until(lambda loop: loop["dv"]["d"]["state"] == "held"))
    mill.dcs["d"] = 1
    mill.dcs["v.LOCAL"] = 1
    mill.dcs["v.LOCAL_SP"] = 52
    mill.until(lambda loop: loop["mv"]["v"]["state"] == "feedforward")
    wait_for(lambda: mill.dcs["v.RSP"] == 52)
    mill.scans(60)
    before = mill.dcs["u.SP"]
    mill.dcs["d.PV.FAULT"] = 0
    mill.scans(4)
    assert mill.dcs["u.SP"] == pytest.approx(before, abs=0.3)
    reach(mill, 22)
    assert (mill.status()["mode"], mill.status()["fallbacks"], mill.status()["hand_backs"]) == ("normal", 0, 0)


@pytest.mark.parametrize(
    ("fault", "naming"),
    [("u.SP.FAULT", "u.SP"), ("DCS.REFUSE_WRITES", "could not be written"), ("DCS.SILENT", "link dcs is down")],
)
def test_an_outage_holds_and_a_long_one_hands_back(mill, fault, naming):
    mill.dcs["DCS.WATCHDOG"] = 1e6
    mill.engage()
    mill.dcs[fault] = 1
    mill.until(says(naming))
    mill.dcs[fault] = 0
    reach(mill, 23)
    assert mill.status()["mode"] == "normal"
    mill.dcs[fault] = 1
    mill.until(requested="learn-only")
    mill.dcs[fault] = 0
    assert_handed_back(mill, naming)


def test_a_stalled_runtime_is_shed_by_the_dcs_and_hands_back(mill):
    mill.engage()
    mill.runtime.send_signal(signal.SIGSTOP)
    wait_for(lambda: not mill.dcs["u.REMOTE"])
    shed = mill.dcs["DCS.TIME"]
    wait_for(lambda: mill.dcs["DCS.TIME"] > shed + 5)
    mill.runtime.send_signal(signal.SIGCONT)
    assert_handed_back(mill, "longer than the watchdog")
    assert mill.status()["overruns"] >= 95


def test_local_hands_back_and_so_does_a_claim_that_is_not_granted(mill):
    mill.engage()
    mill.dcs["u.LOCAL"] = 1
    assert_handed_back(mill, "u.REMOTE dropped")
    mill.request("normal")
    assert_handed_back(mill, "did not grant u.REMOTE")


@pytest.mark.parametrize(
    ("how", "naming"),
    [("fail", "it was told to, 3 scans"), ("hang", "ran out of time"), ("raise", "ZeroDivisionError")],
)
def test_a_broken_solver_hands_back_and_the_other_loop_runs_on(mill, how, naming):
    mill.engage()
    mill.loop = "other"
    mill.engage()
    mill.loop = "unit"
    mill.sabotage(how)
    assert_handed_back(mill, naming)
    mill.loop = "other"
    mill.set("x.target", 8)
    wait_for(lambda: abs(mill.dcs["x.PV"] - 8) < 0.2)
    mill.runtime.terminate()
    assert mill.runtime.wait(30) == 0
