"""Where set points go, and how limits, rounding and a slow read-back shape them."""

import pytest

from runtime.scan.modes import Mode
from tests.support.bench import Bench, finish
from tests.support.sites import document, pid_document

LAG = {"gain": 2.0, "tau": "5s", "delay": "2s"}


@pytest.fixture
def bench():
    return Bench(document()).engage()


def test_an_input_outside_its_limits_walks_back(bench):
    bench.set("u.high", 43)
    assert bench.run(5, "u_setpoint") == pytest.approx([48, 46, 44, 43, 43], abs=0.1)


def test_a_small_plc_needs_no_handshake_tags():
    made = document()
    loop = made["loops"]["unit"]
    del loop["heartbeat"], loop["active"], loop["mv"]["u"]["remote"]
    loop["mv"]["u"]["readback"] = "u.RSP"
    bench = Bench(made).engage()
    bench.set("y.target", 25)
    assert bench.run(60, "y")[-1] == pytest.approx(25, abs=0.1)
    assert {tag for tag, _ in bench.link.log} == {"u.RSP"}


def test_only_tags_named_for_writing_can_be_written(bench):
    with pytest.raises(PermissionError, match=r"y\.PV"):
        finish(bench.station._links.write({"y.PV": 1.0}))


def test_one_loop_feeds_another_through_an_internal_tag():
    made = document({"y": {"u": LAG, "d": LAG}}, dv=["d"])
    made["tags"]["d.PV"] = {"initial": 10}
    made["loops"]["feeder"] = {
        "kind": "pid",
        "scan": "1s",
        "gain": 1,
        "integral_time": "1s",
        "mv": {"out": {"write": "d.PV", "readback": "d.PV", "limits": [0, 12], "max_move": 1}},
        "cv": {"level": {"read": "y.PV", "target": 100}},
    }
    bench = Bench(made)
    finish(bench.station.request_mode("feeder", Mode.NORMAL))
    bench.run(10)
    assert bench.status["dv"]["d"]["value"] == 12


@pytest.mark.parametrize("made", [pid_document(gain=0.02), document(mv={"u": {"move_weight": 10_000}})])
def test_moves_smaller_than_an_integer_tags_step_add_up(made):
    made["tags"]["u.RSP"].update(type="int16", scale=0.1)
    bench = Bench(made).engage()
    bench.set("y.target", 24)
    assert bench.run(1200, "y")[-1] == pytest.approx(24, abs=0.2)


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("made", [pid_document(gain=0.2), document()])
def test_a_read_back_that_is_scans_late_upsets_nothing(made, lag):
    bench = Bench(made).engage()
    read, past = bench.link.read, []

    async def late(names, time):
        past.append(await read(names, time))
        return {**past[-1], "u.SP": past[max(len(past) - 1 - lag, 0)]["u.SP"]}

    bench.link.read = late
    bench.set("y.target", 24)
    assert bench.run(300, "u_setpoint")[-20:] == pytest.approx([52] * 20, abs=0.15)
