import itertools

import numpy as np
import pytest

from plant_emulator import steam
from plant_emulator.dcs import Dcs
from plant_emulator.plants import PLANTS
from plant_emulator.plants.black_liquor import DESIGN, Evaporator

EFFECTS = range(2, 7)


def settled(**controls):
    dcs = Dcs(PLANTS["black-liquor"](), 0)
    for name, value in controls.items():
        dcs.operate(name, value)
    dcs.advance(6 * 3600)
    return dcs.truth(internals=True)


def test_steam_tables_are_in_our_units():
    water, vapour = steam.enthalpies(100.0)
    assert steam.saturation_temperature(101.325) == pytest.approx(99.97, abs=0.01)
    assert steam.saturation_pressure(100.0) == pytest.approx(101.42, abs=0.01)
    assert vapour - water == pytest.approx(2256.5, abs=0.2)


def test_rests_at_the_design_point():
    plant = settled()
    assert (plant["feed_flow"], plant["feed_solids"]) == (pytest.approx(140.028), 13.3)
    assert plant["strong_liquor_flow"] == pytest.approx(43.591, rel=0.015)
    assert plant["strong_liquor_solids"] == pytest.approx(43.4, rel=0.015)


@pytest.mark.parametrize("controls", [{}, {"fouling": 20, "feed_solids": 15, "FC-16.LOCAL_SP": 120}])
def test_balances_close_at_rest(controls):
    plant = settled(**controls)
    solids_in = plant["feed_flow"] * plant["feed_solids"] / 100
    solids_out = plant["strong_liquor_flow"] * plant["strong_liquor_solids"] / 100
    water_out = plant["strong_liquor_flow"] - solids_out + sum(plant[f"vapour_flow_{n}"] for n in EFFECTS)
    assert solids_out == pytest.approx(solids_in, rel=1e-6)
    assert water_out == pytest.approx(plant["feed_flow"] - solids_in, rel=1e-6)


def test_balances_close_through_an_upset():
    plant, inputs = Evaporator(), {**DESIGN, "feed_flow": 155.0, "feed_solids": 15.0, "steam_pressure": 300.0}
    plant.step(inputs, 0.0)

    def held():
        return np.array([sum(e.mass for e in plant.effects), sum(e.solids_mass for e in plant.effects)]) / 1000

    before, fed, left = held(), np.zeros(2), np.zeros(2)
    for _ in range(200):
        now = plant.outputs() | plant.internals()
        product = now["strong_liquor_flow"] * np.array([1, now["strong_liquor_solids"] / 100])
        fed += np.array([155.0, 155.0 * 0.15]) * 5 / 3600
        left += (product + np.array([sum(now[f"vapour_flow_{n}"] for n in EFFECTS), 0])) * 5 / 3600
        plant.step(inputs, 5.0)
    assert left + held() - before == pytest.approx(fed, rel=1e-6)


@pytest.mark.parametrize(
    ("control", "value", "solids", "vapour", "flow"),
    [  # Jones, Table 4.3
        ("FC-16.LOCAL_SP", 154.0, -1, +1, +1),
        ("feed_solids", 14.63, +1, -1, +1),
        ("PC-2.LOCAL_SP", 275.0, +1, +1, -1),
        ("cooling_water_flow", 880.0, +1, -1, -1),
        ("cooling_water_temperature", 22.0, -1, +1, +1),
    ],
)
def test_signs_of_every_interaction(control, value, solids, vapour, flow):
    before, after = settled(), settled(**{control: value})
    signs = {name: np.sign(round(after[name] - before[name], 4)) for name in before}
    assert (signs["strong_liquor_solids"], signs["strong_liquor_flow"]) == (solids, flow)
    for n in EFFECTS:
        assert (signs[f"level_{n}"], signs[f"vapour_pressure_{n}"], signs[f"vapour_temperature_{n}"]) == (
            0,
            vapour,
            vapour,
        )


def test_product_flow_overshoots_and_readings_lag():
    dcs = Dcs(PLANTS["black-liquor"](), 0)
    dcs.operate("FI-22.NOISE", 0)
    dcs.operate("FC-16.LOCAL_SP", 150)
    true, read = [], []
    for _ in range(120):
        dcs.advance(30)
        true.append(dcs.truth()["strong_liquor_flow"])
        read.append(dcs.tags["FI-22"])
    assert max(true) > true[-1] + 1
    assert read[6:] == pytest.approx(true[:-6])  # 0.05 h


def test_stays_physical_at_every_extreme():
    extremes = {
        "FC-16.LOCAL_SP": (70, 190),
        "PC-2.LOCAL_SP": (110, 600),
        "feed_solids": (5, 30),
        "cooling_water_temperature": (2, 45),
        "fouling": (0, 90),
    }
    for corner in itertools.product(*extremes.values()):
        plant = settled(**dict(zip(extremes, corner, strict=True)))
        assert plant["feed_solids"] - 1e-6 <= plant["strong_liquor_solids"] < 100
        assert [plant[f"level_{n}"] for n in EFFECTS] == pytest.approx([50] * 5, abs=0.1)
