import numpy as np
import pytest

from tests.support.bench import Bench, finish
from tests.support.sites import document

LAG = {"gain": 2.0, "tau": "5s", "delay": "2s"}


def test_has_no_offset_under_a_load_and_a_wrong_model():
    bench = Bench(document(), gain=1.3).engage()
    bench.set("y.target", 24)
    bench.operate("y.LOAD", -1.5)
    assert np.mean(bench.run(150, "y")[-30:]) == pytest.approx(24, abs=0.03)


def test_decouples_several_outputs():
    model = {"y": {"a": LAG, "b": {**LAG, "gain": -1.0}}, "z": {"a": {**LAG, "gain": 0.5}, "b": LAG}}
    bench = Bench(document(model, cv={"z": {"weight": 100}})).engage()
    bench.set("y.target", 24)
    assert np.abs(np.array(bench.run(100, "z")) - 20).max() < 0.15
    assert bench.true("y") == pytest.approx(24, abs=0.1)


def test_feedforward_beats_feedback_alone():
    plant = document({"y": {"u": LAG, "d": {**LAG, "delay": "6s"}}}, dv=["d"])
    peaks = []
    for site in (plant, document()):
        bench = Bench(site, plant).engage()
        bench.operate("d", 1.0)
        peaks.append(max(bench.run(80, "y")) - 20)
    assert peaks[0] < 0.25 * peaks[1]


def test_an_output_limit_wins_over_a_target():
    model = {"y": {"u": LAG}, "z": {"u": LAG}}
    made = document(model, cv={"z": {"limits": [18, 22]}})
    del made["loops"]["unit"]["cv"]["z"]["target"]
    bench = Bench(made).engage()
    bench.set("y.target", 30)
    assert 21.8 < max(bench.run(100, "z")) < 22.2


def test_a_limit_out_of_reach_still_has_an_answer():
    bench = Bench(document(mv={"u": {"limits": [49, 51]}}, cv={"y": {"limits": [19, 21], "tolerance": 5}})).engage()
    bench.operate("y.LOAD", 20.0)
    bench.run(100)
    assert (bench.state.mode, bench.true("u_setpoint"), bench.told("alarm")) == ("normal", pytest.approx(49), [])


def test_a_clamped_input_winds_nothing_up():
    bench = Bench(document()).engage()
    bench.operate("u.CLAMP_HIGH", 51)
    bench.set("y.target", 30)
    bench.run(200)
    assert max(bench.written("u.RSP")) <= 53
    assert bench.status["cv"]["y"]["prediction_error"] < 0.1
    bench.set("y.target", 20)
    assert bench.run(3, "u_setpoint")[-1] < 50.5


def test_the_model_advances_through_skipped_scans():
    bench = Bench(document(watchdog="60s", cv={"y": {"analyzer": True}})).engage("predictive-only")
    bench.set("y.target", 30)
    for gap in (1, 1, 4, 1, 7, 2):
        bench.dcs.advance(gap)
        finish(bench.runner.scan(bench.dcs.time))
        assert bench.status["cv"]["y"]["estimate"] == pytest.approx(bench.true("y"), abs=0.1)


def test_a_filter_calms_the_input():
    spreads = []
    for smoothing in ("0s", "10s"):
        bench = Bench(document(cv={"y": {"filter": smoothing}})).engage()
        spreads.append(np.diff(bench.run(300, "u_setpoint")).std())
    assert spreads[1] < 0.4 * spreads[0]


def random_loop(seed):
    chance = np.random.default_rng(seed)
    tau, delay, gain = chance.uniform(2, 15), chance.uniform(0, 8), chance.choice([-1, 1]) * chance.uniform(0.5, 3)
    prediction = int(delay + chance.uniform(2, 4) * tau) + 2
    length = max(int(prediction * chance.choice([1, 1.5, 2, 3])), int(delay + 3.5 * tau))
    span = float(chance.choice([3, 7.5, 50]) / abs(gain))
    mv = {"limits": [50 - span, 50 + span], "max_move": span / float(chance.choice([3, 10, 40]))}
    keys = {
        "horizon": {"model": f"{length}s", "prediction": f"{prediction}s", "control": f"{max(2, prediction // 4)}s"},
        "mv": {"u": {**mv, "move_weight": float(gain**2 * 10 ** chance.uniform(-0.5, 2))}},
    }
    pair = {"gain": float(gain), "tau": f"{tau:.2f}s", "delay": f"{delay:.2f}s"}
    load = {"gain": 1.0, "tau": f"{tau * chance.choice([0, 1, 2]):.2f}s"}
    return document({"y": {"u": pair}}, **keys), document({"y": {"u": pair, "d": load}}, dv=["d"], **keys), length


@pytest.mark.parametrize("seed", range(25))
def test_a_load_of_several_tolerances_does_not_trip_it(seed):
    site, plant, length = random_loop(seed)
    bench = Bench(site, plant, seed=seed).engage()
    bench.operate("d", 0.5 * (3 + seed % 6))
    bench.run(4 * length)
    assert (bench.state.mode, bench.status["fallbacks"]) == ("normal", 0)


@pytest.mark.parametrize("seed", range(25))
def test_a_model_of_the_wrong_sign_trips_it(seed):
    site, _, length = random_loop(seed)
    bench = Bench(site, gain=-1.0, seed=seed).engage()
    bench.set("y.target", 21)
    bench.until(lambda: bench.status["fallbacks"], 5 * length)
    assert (bench.state.requested, bench.state.mode) == ("normal", "learn-only")


def test_a_small_lasting_oscillation_trips_it():
    bench = Bench(document(mv={"u": {"max_move": 0.1, "move_weight": 1}}), gain=3.0, extra_delay=5.0).engage()
    bench.set("y.target", 22)
    bench.until(lambda: bench.status["fallbacks"], 300)
    assert 0.5 < bench.status["cv"]["y"]["prediction_error"] < 5


def test_readiness_needs_no_excitation_and_status_says_so():
    bench = Bench(document()).engage()
    assert (bench.status["ready"], bench.status["confirmed"]) == (True, False)
    bench.set("y.target", 25)
    bench.run(30)
    assert bench.status["confirmed"]
