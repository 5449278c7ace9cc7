"""`millpilot steptest`."""

import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any

from drivers.durations import format_duration
from drivers.problems import InputError, as_word
from runtime.cli.client import Client
from runtime.cli.display import number, table
from runtime.cli.outcome import NoError

_POLL = 0.25  # real seconds


def run(arguments: Namespace) -> int:
    wanted = {"steps": _steps(arguments.steps), "hold": arguments.hold, "duration": arguments.duration}
    if arguments.stop and any(wanted.values()):
        raise InputError("steptest: --stop starts no test: leave out --steps, --hold and --for")
    client, loop = Client(arguments.site, arguments.emulated), arguments.loop
    if arguments.stop:
        _stop(client, loop)
        if arguments.wait:
            _follow(client, loop)
        return 0
    plan = client.command(loop, "steptest", wanted)
    print(*_described(loop, plan, client.status["loops"][loop]), sep="\n")
    _warn(plan["warnings"])
    if not arguments.yes:
        _confirm()
    started = client.command(loop, "steptest", {key: plan[key] for key in wanted} | {"confirmed": True})
    _warn([own for own in started["warnings"] if own not in plan["warnings"]])
    site, name, flag = as_word(arguments.site), as_word(loop), " --emulated" * arguments.emulated
    print(f"It is starting. To stop it and return the inputs: millpilot steptest {site} {name} --stop{flag}")
    try:
        if arguments.wait and not _follow(client, loop):
            return 1
    except KeyboardInterrupt:
        _stop(client, loop)
        raise
    print(f"{'Next' if arguments.wait else 'When it is over'}: millpilot identify {site} --loop {name}{flag}")
    return 0


def _steps(text: str | None) -> dict[str, float | None]:
    steps: dict[str, float | None] = {}
    for word in [] if text is None else text.split(","):
        name, equals, size = (part.strip() for part in word.partition("="))
        try:
            value = float(size) if equals else None
        except ValueError:
            value = math.nan
        if not name or name in steps or not math.isfinite(value or 0.0):
            raise InputError(f'--steps: "{word}" cannot be used: name each input once, as in steam=8,feed=2.5')
        steps[name] = value
    return steps


def _described(loop: str, plan: Mapping[str, Any], status: Mapping[str, Any]) -> Iterator[str]:
    duration, hold = (format_duration(plan[key]) for key in ("duration", "hold"))
    yield f"A step test of {loop} moves these set points for {duration}, each about every {hold}."
    rows: list[tuple[str, ...]] = [("input", "tag", "now", "lowest", "highest", "units")]
    for name, size in plan["steps"].items():
        own = status["mv"][name]
        now = math.nan if own["value"] is None else own["value"]
        ends = now, max(now - size, own["low"]), min(now + size, own["high"])
        rows.append((name, own["tag"], *(number(end, 5) for end in ends), own["units"] or ""))
    yield from table(rows, "  ")
    yield "The outputs are not controlled meanwhile."


def _warn(warnings: list[str]) -> None:
    for warning in filter(None, warnings):
        print(f"warning: {warning}", file=sys.stderr)


def _confirm() -> None:
    if not sys.stdin.isatty():
        raise NoError("nothing was started, as there is no terminal to confirm it on: add --yes")
    try:
        answer = input("Do the operators know? Type yes to start: ")
    except EOFError:
        answer = ""
    if answer.strip().lower() != "yes":
        raise NoError("nothing was started")


def _stop(client: Client, loop: str) -> None:
    _warn([client.command(loop, "steptest/stop", {})["warning"]])
    print(f"{loop}: the step test is stopping, and returns the inputs first")


def _follow(client: Client, loop: str) -> bool:
    """Whether it ran to its end."""
    stage = None
    while True:
        client.refresh()
        if (test := client.status["loops"][loop].get("step_test")) is None:
            print(f"{loop}: the step test is over, and the loop is in control")
            return False
        if test["stage"] != stage:
            print(f"{loop}: {test['text']}")
        if (stage := test["stage"]) in ("finished", "stopped"):
            return bool(stage == "finished")
        if sys.stderr.isatty():
            print(f"{min(test['elapsed'] / test['duration'], 1):4.0%}", end="\r", file=sys.stderr, flush=True)
        time.sleep(_POLL)
