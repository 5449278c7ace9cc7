"""One evaporator effect: a boiling, well-mixed hold-up under level control (Jones 1996, sections 2.2-2.4).

Flows are kg/s, heat kW, temperatures °C and solids a mass fraction. The states are the conserved quantities (mass,
solids, enthalpy), so the balances close by construction. Level, solids fraction and vapour pressure follow from them.
"""

from typing import NamedTuple, Protocol

from plant_emulator import steam

_VAPOUR_HEAT_CAPACITY = 1.9  # kJ/(kg K), for the superheat that boiling point rise gives


class Liquor(Protocol):
    def heat_capacity(self, solids: float) -> float: ...

    def boiling_point_rise(self, solids: float) -> float: ...


class Stream(NamedTuple):
    flow: float
    solids: float
    enthalpy: float  # kJ/kg above 0 °C


class Effect:
    def __init__(self, liquor: Liquor, discharge: Stream, residence: float, metal: float) -> None:
        """At rest with ``discharge`` leaving, and ``residence`` seconds of it held at half level. ``metal`` is kJ/K."""
        self._liquor, self._metal = liquor, metal
        self.mass = self._design_mass = discharge.flow * residence
        self.solids_mass = self.mass * discharge.solids
        self.heat = (self.mass + metal / liquor.heat_capacity(discharge.solids)) * discharge.enthalpy
        # Jones 2.3.4 and 2.3.6: critically damped, with 2.5 % of the level for a step of 10 % in flow.
        self._level_gain = 0.736 * (0.10 * discharge.flow) / (0.025 * self.mass)
        self._level_integral_time = 4 / self._level_gain
        self._level_reset = discharge.flow
        self._refresh()

    @property
    def level(self) -> float:
        """Per cent of the sump."""
        return 50 * self.mass / self._design_mass

    def step(self, feed: Stream, heat_in: float, heat_out: float, seconds: float) -> None:
        """``heat_out`` is what this effect's vapour gives up where it condenses, which sets how much boils off."""
        vapour = heat_out / self.condensing_heat
        flow, solids, enthalpy = self.discharge
        change = self._level_gain * (self.mass - self._design_mass) * seconds / self._level_integral_time
        self._level_reset = max(self._level_reset + change, 0.0)
        self.mass += seconds * (feed.flow - flow - vapour)
        self.solids_mass += seconds * (feed.flow * feed.solids - flow * solids)
        self.heat += seconds * (feed.flow * feed.enthalpy + heat_in - flow * enthalpy - vapour * self._vapour_enthalpy)
        self._refresh()

    def _refresh(self) -> None:
        solids = self.solids_mass / self.mass
        rise, heat_capacity = self._liquor.boiling_point_rise(solids), self._liquor.heat_capacity(solids)
        self.temperature = self.heat / (self.mass * heat_capacity + self._metal)
        self.vapour_temperature = max(self.temperature - rise, 1.0)  # at which the vapour condenses
        self._vapour_enthalpy = steam.vapour_enthalpy(self.vapour_temperature) + _VAPOUR_HEAT_CAPACITY * rise
        self.condensing_heat = self._vapour_enthalpy - steam.water_enthalpy(self.vapour_temperature)
        flow = max(self._level_reset + self._level_gain * (self.mass - self._design_mass), 0.0)
        self.discharge = Stream(flow, solids, heat_capacity * self.temperature)
