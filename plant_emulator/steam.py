"""Saturated water and steam (IAPWS-IF97), in kPa absolute, °C and kJ/kg."""

import seuif97


def saturation_temperature(pressure: float) -> float:
    temperature: float = seuif97.px2t(pressure / 1000, 0)
    return temperature


def saturation_pressure(temperature: float) -> float:
    pressure: float = seuif97.tx2p(temperature, 0)
    return 1000 * pressure


def water_enthalpy(temperature: float) -> float:
    enthalpy: float = seuif97.tx2h(temperature, 0)
    return enthalpy


def vapour_enthalpy(temperature: float) -> float:
    enthalpy: float = seuif97.tx2h(temperature, 1)
    return enthalpy
