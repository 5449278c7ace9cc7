import asyncio
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import soak
from benchmarks.soak import days, minutes
from drivers.system import share_one_heap
from plant_emulator.plants import PLANTS
from runtime.cli.logs import logging_on

share_one_heap()  # as the command does
kind, length, plants = "".join(sys.argv[1:2]), "".join(sys.argv[2:3]), sys.argv[3:] or list(PLANTS)
failures: list[str] = []
with tempfile.TemporaryDirectory(prefix="millpilot-soak-") as folder, logging_on(lambda _: None):
    if kind == "days":
        for plant in plants:
            failures += asyncio.run(days.soak(plant, float(length or 30), Path(folder, plant)))
    elif kind == "minutes":
        failures = asyncio.run(minutes.soak(plants, float(length or 20), Path(folder)))
    else:
        sys.exit(soak.__doc__)
sys.exit("\n".join(failures) or 0)
