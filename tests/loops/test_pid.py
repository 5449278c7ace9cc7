import numpy as np
import pytest

from tests.support.bench import Bench
from tests.support.sites import pid_document


def quiet(made):
    bench = Bench(made)
    bench.operate("y.PV.NOISE", 0)
    return bench


def test_is_ready_as_soon_as_its_readings_are_good():
    bench = quiet(pid_document())
    bench.run()
    assert bench.state.ready
    bench.operate("y.PV.FAULT", 1)
    bench.run()
    assert not bench.state.ready


def test_engages_without_a_bump_and_follows_the_textbook_law():
    bench = quiet(pid_document(derivative_time="2s"))
    bench.operate("y.LOAD", -1.0)
    bench.run(50)
    bench.engage()
    assert bench.true("u_setpoint") == pytest.approx(50 + 0.4 * 1 / 5, abs=1e-5)  # the integral alone
    bench.operate("y.LOAD", -2.0)
    slope = -1 / 1.2  # through the filter of a tenth of the derivative time
    assert bench.run(1, "u_setpoint") == [pytest.approx(50.08 + 0.4 * (1 + 2 / 5 - 2 * slope), abs=1e-4)]
    assert bench.run(150, "y")[-1] == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(("weight", "kick"), [(1.0, 0.48), (0.0, 0.08)])
def test_target_weight_sets_the_kick(weight, kick):
    bench = quiet(pid_document(target_weight=weight)).engage()
    bench.set("y.target", 21)
    assert bench.run(1, "u_setpoint") == [pytest.approx(50 + kick, abs=1e-5)]


def test_does_not_wind_up_at_a_limit():
    bench = quiet(pid_document()).engage()
    bench.set("u.high", 52)
    bench.set("y.target", 40)
    assert max(bench.run(300, "u_setpoint")) == 52
    bench.set("y.target", 23)
    assert bench.run(1, "u_setpoint")[0] < 52


def test_ratio_feedforward_is_delivered_whole_at_the_move_limit():
    made = pid_document(dv=["flow"], ratio="flow", blind_for="100s")
    made["loops"]["unit"]["cv"]["y"]["analyzer"] = True
    bench = quiet(made)
    bench.operate("flow", 100.0)
    bench.engage("predictive-only")
    start = bench.true("u_setpoint")
    bench.operate("flow", 120.0)
    setpoints = bench.run(8, "u_setpoint")
    assert setpoints[-1] == pytest.approx(1.2 * start, rel=1e-5)
    assert np.diff([start, *setpoints]).max() <= 2


def test_holds_while_its_reading_is_bad_and_returns_without_a_kick():
    bench = quiet(pid_document()).engage()
    bench.operate("y.PV.FAULT", 1)
    bench.operate("y.LOAD", -1.0)
    assert set(bench.run(10, "u_setpoint")) == {50}
    assert bench.state.mode == "predictive-only"
    bench.operate("y.PV.FAULT", 0)
    assert bench.run(1, "u_setpoint") == [pytest.approx(50.08, abs=1e-5)]
