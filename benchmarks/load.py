"""The mill-wide loop at 500 ms beside many small ones at 1 s, over Modbus, with history on.

python -m benchmarks.load [SECONDS [LOOPS ...]]

The emulator and the runtime are the real commands, each in a process of its own. Every loop is in Normal, with MWAC.
The mill-wide loop's ten targets change every minute and the others' every two. It reads /proc, so it needs Linux.
"""

import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.processes import started
from runtime.cli.client import Client
from runtime.cli.main import main as millpilot
from runtime.site.locate import EMULATED

_PUNCTUAL = 0.020
_STARTS = "starts.json"


def site_text(loops: int) -> str:
    import tomlkit

    from benchmarks.mpc_problems import document

    site, jones = document("mill-wide"), document("jones-linear")
    for own in jones["loops"]["evaporator"]["mv"].values():
        own.update(limits=[-5, 5], max_move=0.3)
    for name, limit in (("flow", 1.2), ("solids", 0.1)):
        jones["loops"]["evaporator"]["cv"][name].update(limits=[-limit, limit], limit_weight=1e3)

    def faster(match: re.Match[str]) -> str:
        return f'"{float(match[1]) * {"s": 1, "min": 60, "h": 3600}[match[2]] / 30:g}s"'

    loop = re.sub(r'"([\d.]+)(s|min|h)"', faster, json.dumps(jones["loops"]["evaporator"]))
    for number in range(loops):
        text = loop
        for name, tag in jones["tags"].items():
            table, place = tag["address"].split(":")
            site["tags"][f"{number}.{name}"] = tag | {"address": f"{table}:{int(place) + 200 + 12 * number}"}
            text = text.replace(f'"{name}"', f'"{number}.{name}"')
        site["loops"][f"small{number}"] = json.loads(text)
    return tomlkit.dumps(site)


def changes(second: int, loops: int) -> Iterator[tuple[str, str, float]]:
    from benchmarks.mpc_problems import mill_wide

    if second % 60 == 0:
        (targets,) = mill_wide().targets.values()
        yield from (("mill", name, value * (1 - second // 60 % 2)) for name, value in targets.items())
    if (number := second % 120) < loops:
        yield f"small{number}", "flow", 1.0 - second // 120 % 2


def usage(pid: int) -> tuple[float, float]:
    """CPU seconds so far, and the most megabytes that have been resident."""
    times = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    peak = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return sum(map(int, times)) / os.sysconf("SC_CLK_TCK"), int(peak) * 1024 / 1e6


def measure(folder: Path, loops: int, seconds: int) -> dict[str, Any]:
    (path := folder / "site.toml").write_text(site_text(loops), encoding="utf-8")
    state = folder / "state" / EMULATED
    with (
        started(state, "emulator.json", "emulate", path),
        started(state, "runtime.json", "run", path, "--emulated", module="benchmarks.load") as facts,
    ):
        client = Client(path, emulated=True)
        for name in client.status["loops"]:
            client.command(name, "mode", {"mode": "normal"})
        for _ in range(15):
            time.sleep(5)
            client.refresh()
            if not (waiting := [own["reasons"] for own in client.status["loops"].values() if own["mode"] != "normal"]):
                break
        else:
            raise RuntimeError(f"{len(waiting)} loops did not reach Normal: {waiting[0]}")
        cpu, began = usage(facts["pid"])[0], time.monotonic()
        for second in range(seconds):
            for name, output, value in changes(second, loops):
                client.command(name, "set", {"name": f"{output}.target", "value": value})
            time.sleep(max(began + second + 1 - time.monotonic(), 0.0))
        (used, megabytes), ended = usage(facts["pid"]), time.monotonic()
        client.refresh()
    after = client.status["loops"].values()
    late = sorted(own for moment, own in json.loads((folder / _STARTS).read_text()) if began <= moment <= ended)
    return {
        "loops": loops + 1,
        "scans": len(late),
        "overruns": sum(own["overruns"] for own in after),
        "overran": [name for name, own in client.status["loops"].items() if own["overruns"]][:5],
        "left_normal": sum(own["fallbacks"] + own["hand_backs"] for own in after),
        "alarms": [own["cause"] for own in client.status["alarm_list"]],
        "punctual_percent": 100 * sum(own <= _PUNCTUAL for own in late) / len(late),
        "late_ms": [round(1e3 * late[int(share * (len(late) - 1))], 1) for share in (0.5, 0.99, 1)],
        "cpu_percent": 100 * (used - cpu) / (ended - began),
        "megabytes": megabytes,
    }


def timed_runtime() -> int:
    """`millpilot run`, noting how long after its deadline each scan starts."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command does, before NumPy loads
    from runtime.scan.clock import Clock
    from runtime.scan.runner import LoopRunner

    scan, starts = LoopRunner.scan, []

    async def noted(runner: LoopRunner, now: float, clock: Clock) -> None:
        starts.append((time.monotonic(), clock.now() - now))
        await scan(runner, now, clock)

    LoopRunner.scan = noted  # type: ignore[method-assign, assignment]
    status = millpilot()
    Path(sys.argv[2]).with_name(_STARTS).write_text(json.dumps(starts))
    return status


def main(seconds: int = 600, *sizes: int) -> None:
    for loops in sizes or (10, 30, 100):
        with tempfile.TemporaryDirectory() as folder:
            print(json.dumps(measure(Path(folder), loops, seconds)), flush=True)


if __name__ == "__main__":
    sys.exit(timed_runtime()) if sys.argv[1:2] == ["run"] else main(*map(int, sys.argv[1:]))
