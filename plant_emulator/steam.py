"""Saturated water and steam (IAPWS-IF97), in kPa absolute, °C and kJ/kg."""

import seuif97

_COLDEST = 0.01  # the library answers with an error code below the triple point


def saturation_temperature(pressure: float) -> float:
    temperature: float = seuif97.px2t(pressure / 1000, 0)
    return temperature


def saturation_pressure(temperature: float) -> float:
    pressure: float = seuif97.tx2p(max(temperature, _COLDEST), 0)
    return 1000 * pressure


def enthalpies(temperature: float) -> tuple[float, float]:
    """Of the water, and of the vapour."""
    above_freezing = temperature if temperature > _COLDEST else _COLDEST
    return seuif97.tx2h(above_freezing, 0), seuif97.tx2h(above_freezing, 1)
