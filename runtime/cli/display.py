"""Plain-text tables, and a runtime's status as lines. The standard library only."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from drivers.durations import format_duration


def number(value: float | None, figures: int = 6) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "-" if value is None else f"{value:.{figures}g}"


def table(rows: Iterable[Sequence[str]], indent: str = "") -> Iterator[str]:
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield (indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))).rstrip()


def _move(own: Mapping[str, Any]) -> str:
    """To a hundredth of the largest, or finer."""
    if None in (own.get("proposed"), own["value"]):
        return ""
    return f"{own['proposed'] - own['value']:+.{max(3, 2 - math.floor(math.log10(own['max_move'])))}f}"


def status_lines(status: Mapping[str, Any]) -> Iterator[str]:
    links = (
        f"link {name} is {'up' if link['up'] else 'down' if link['used'] else 'not used'}"
        for name, link in status["links"].items()
    )
    yield "; ".join([status["name"], *links])
    yield from (f"link {name}: {link['notice']}" for name, link in status["links"].items() if link["notice"])
    yield from (f"ALARM: {alarm}" for alarm in status["alarms"])
    for name, loop in status["loops"].items():
        yield ""
        yield from loop_lines(name, loop)


def loop_lines(name: str, loop: Mapping[str, Any], *, brief: bool = False) -> Iterator[str]:
    """A ``brief`` account stops before the tables."""
    requested = "" if loop["requested"] == loop["mode"] else f" ({loop['requested']} is requested)"
    ready = "ready" if loop["ready"] else "not ready"
    yield f"{name}: {loop['mode'].upper()}{requested}, {ready}; {loop['scans']} scans, {loop['overruns']} overruns"
    alarms = {alarm["cause"]: alarm["effect"] for alarm in loop["alarms"]}
    for reason in dict.fromkeys([*loop["reasons"], *filter(None, [loop["not_ready"]])]):
        yield f"  ALARM: {reason}; {alarms[reason]}" if reason in alarms else f"  {reason}"
    yield from (f"  ADVISORY: {text}" for text in loop.get("advisories", ()))
    yield from (f"  {line}" for line in loop.get("summary", ()))
    if brief:
        return
    rows = [("variable", "tag", "value", "target", "limits", "heading", "next move", "state")]
    for group in ("cv", "mv", "dv"):
        for variable, own in loop[group].items():
            value = f"{number(own['value'], 5)} {own['units'] or ''}"
            limits = f"{number(own['low'])} to {number(own['high'])}" if own.get("low") or own.get("high") else ""
            target = "" if own.get("target") is None else number(own["target"])
            if coming := own.get("scheduled"):
                target += f" ({number(coming['target'])} in {format_duration(round(coming['after']))})"
            if ramping := own.get("ramping"):
                target += f" (now {number(ramping['target'], 4)})" if "target" in ramping else ""
                limits += "".join(
                    f" ({end} is now {number(ramping[end], 4)})" for end in ("low", "high") if end in ramping
                )
            heading = f"{number(own['heading'], 5)}" if "heading" in own else ""
            heading += f" ({own['active_limit']} limit)" if own.get("active_limit") else ""
            state = own["state"] if own["quality"] in ("good", own["state"]) else f"{own['state']} ({own['quality']})"
            rows.append((variable, own["tag"], value, target, limits, heading, _move(own), state))
    yield from table(rows if any(row[5] for row in rows[1:]) else [row[:5] + row[6:] for row in rows], "  ")
    pairs = [
        (
            f"{output} <- {source}",
            f"{number(pair['gain'], 3)} ({number(pair['configured_gain'], 3)})"
            + (f" per {format_duration(pair['per'])}" if "per" in pair else ""),
            f"{format_duration(round(pair['delay'], 2))} ({format_duration(pair['configured_delay'])})",
            "yes" if pair["confirmed"] else "not yet",
        )
        for output, sources in loop.get("model", {}).items()
        for source, pair in sources.items()
    ]
    if pairs:
        yield from table([("pair", "gain (configured)", "delay (configured)", "confirmed by moves"), *pairs], "  ")
