"""Tunes the black liquor PI baseline by search, and prints the values for its site file. Takes about ten minutes.

It minimises the product of the `cost` in the three nonlinear scenarios. That is the cost that the MPC itself minimises,
so the baseline is tuned on the very trials on which it is compared.
"""

import asyncio
import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from runtime.control.arrays import Array
from runtime.site.adjust import adjusted
from runtime.studies.scenario import Scenario, find_scenario, load_scenario
from runtime.studies.trial import run_trial

SCENARIOS = ("liquor-setpoint", "liquor-feed-solids", "liquor-fouling")
START = {
    ("concentration", "gain"): 4.0,
    ("concentration", "integral_time"): 180.0,
    ("concentration", "ratio_lag"): 60.0,
    ("production", "gain"): 0.3,
    ("production", "integral_time"): 240.0,
}


def log_cost(logs: Array, scenarios: list[Scenario]) -> float:
    values = dict(zip(START, np.exp(logs).tolist(), strict=True))
    total = 0.0
    for scenario in scenarios:
        site = scenario.controllers["pi"]
        loops = {
            name: adjusted(
                site, name, {k: v if k == "gain" else f"{v:.3f}s" for (n, k), v in values.items() if n == name}
            )
            for name in site.loops
        }
        trial = run_trial(replace(scenario, controllers={"pi": replace(site, loops=loops)}), "pi", seed=0)
        total += math.log(asyncio.run(trial).metrics["cost"] or math.inf)
    return total


if __name__ == "__main__":
    loaded = [load_scenario(find_scenario(name)) for name in SCENARIOS]
    best = np.log(list(START.values()))
    # The two short scenarios find the neighbourhood cheaply. A restart also frees a simplex that has collapsed.
    for stage, spread, trials in ((loaded[:2], 0.7, 200), (loaded, 0.4, 110)):
        simplex = np.vstack([best, best + spread * np.eye(len(best))])
        result = minimize(
            log_cost, best, (stage,), "Nelder-Mead", options={"initial_simplex": simplex, "maxfev": trials}
        )
        best = result.x
    for (loop, key), value in zip(START, np.exp(best), strict=True):
        print(f"loops.{loop}.{key} = {value:.3g}" if key == "gain" else f'loops.{loop}.{key} = "{value:.3g}s"')
