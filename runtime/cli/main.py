"""The command line. A command's module is imported only when it runs, so that the light ones answer at once."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from drivers.durations import parse_duration
from drivers.problems import InputError
from drivers.system import share_one_heap
from runtime.cli.data_flags import identify_flags, steptest_flags, tags_flags
from runtime.cli.outcome import NoError

_FASTEST = 10_000


def _duration(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _speed(text: str) -> float:
    if not (text.replace(".", "", 1).isdecimal() and 0 < float(text) <= _FASTEST):
        raise argparse.ArgumentTypeError(f"{text!r} is not a speed: give a number above 0, up to {_FASTEST}")
    return float(text)


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port: give a number up to 65535, or 0 for any free one")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a seed: give a whole number from 0")
    return int(text)


def _period_flags(parser: argparse.ArgumentParser, loop: str = "default: all") -> argparse.ArgumentParser:
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--from", dest="start", metavar="TIME", help='such as 14:20, or "2026-03-01 14:20"')
    start.add_argument("--last", metavar="TIME", type=_duration, help="or how much of the end, such as 8h")
    parser.add_argument("--to", dest="end", metavar="TIME", help="default: the latest scan")
    parser.add_argument("--loop", metavar="LOOP", help=loop)
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="millpilot", description="Supervisory control for pulp, paper and sugar mills."
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, text: str, *, site: bool = False, json: bool = False, among: Any = commands
    ) -> argparse.ArgumentParser:
        own: argparse.ArgumentParser = among.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".")
        if site:
            own.add_argument("site", metavar="SITE", type=Path, help="the site file")
            own.add_argument("--emulated", action="store_true", help="use `emulate SITE`, and a state kept apart")
        if json:
            own.add_argument("--json", action="store_true", help="print one JSON document")
        return own

    demo = command("demo", "run an emulated plant and the runtime together, on a fast clock")
    demo.add_argument("plant", metavar="PLANT", nargs="?", default="black-liquor", help="default: black-liquor")
    demo.add_argument("--for", dest="duration", metavar="TIME", type=_duration, help="plant time to run, such as 8h")
    demo.add_argument("--speed", metavar="N", type=_speed, help="times real time (default: ten scans a second)")
    init = command("init", "write a commented site file to start from")
    init.add_argument("directory", metavar="DIR", type=Path, help="where to put site.toml")
    init.add_argument("--from", dest="plant", metavar="PLANT", default="black-liquor", help="default: black-liquor")
    check = command("check", "list every mistake in a site file", site=True)
    check.add_argument("--connect", action="store_true", help="also read every tag; nothing is written")
    command("run", "run a site's loops, until SIGTERM or Ctrl-C", site=True)
    command("reload", "have the running runtime apply its edited site file", site=True, json=True)
    read = command("read", "read a site's tags once", site=True, json=True)
    read.add_argument("tags", metavar="TAG", nargs="*", help="default: all")
    browse = command("browse", "print [tags] lines for the variables of an OPC UA server", json=True)
    browse.add_argument("source", metavar="SITE|URL", help="a site file with an OPC UA link, or a server's URL")
    browse.add_argument("--link", metavar="NAME", help="needed if the site has several")
    browse.add_argument("--search", metavar="TEXT", default="", help="only those with this in their path or node id")
    browse.add_argument("--from", dest="start", metavar="NODE", default="i=85", help="default: the Objects folder")
    browse.add_argument("--security", choices=["none"], help="needed with a URL")
    browse.add_argument("--emulated", action="store_true", help="use `emulate SITE`")
    trust = command("trust", "trust the certificate that an OPC UA server has offered", site=True)
    trust.add_argument("link", metavar="LINK")
    trust.add_argument("fingerprint", metavar="FINGERPRINT", help="SHA-256, as the failed connection printed it")
    command("status", "show the state of the running runtime", site=True, json=True)
    mode = command("mode", "request a mode for a loop", site=True)
    mode.add_argument("loop", metavar="LOOP")
    mode.add_argument("mode", choices=["learn-only", "normal", "predictive-only"], type=str.lower)
    change = command("set", "change a target, limit or tuning value while running", site=True)
    change.add_argument("name", metavar="LOOP.VARIABLE.FIELD", help="or LOOP.FIELD, for the loop's own")
    change.add_argument("value", metavar="VALUE", help="a number, or a duration such as 30min")
    change.add_argument("--in", dest="after", metavar="TIME", type=_duration, help="schedule a target, such as 20min")
    lab = command("lab", "enter a lab result, to correct an instrument's bias", site=True)
    lab.add_argument("name", metavar="LOOP.VARIABLE")
    lab.add_argument("value", metavar="VALUE", type=float)
    drawn = lab.add_mutually_exclusive_group(required=True)
    drawn.add_argument("--at", metavar="TIME", help='when the sample was drawn: 14:20, or "2026-03-01 14:20"')
    drawn.add_argument("--ago", metavar="TIME", type=_duration, help="or how long ago, such as 45min")
    users = command("user", "manage the console's accounts").add_subparsers(dest="action", required=True)
    add = command("add", "add an account; the password is asked for, or read from a pipe", site=True, among=users)
    add.add_argument("name", metavar="NAME")
    add.add_argument("--role", choices=["viewer", "operator", "engineer"], help="default: viewer, or its role now")
    add.add_argument("--token", action="store_true", help="for another system: print a token, and ask for no password")
    add.add_argument("--replace", action="store_true", help="give an account a new password, token or role")
    command("remove", "remove an account", site=True, among=users).add_argument("name", metavar="NAME")
    command("list", "list the accounts", site=True, json=True, among=users)
    export = _period_flags(command("export", "write history as CSV", site=True))
    export.add_argument("--what", choices=["scans", "events", "audit"], default="scans", help="default: scans")
    export.add_argument("--out", metavar="FILE", type=Path, help="default: standard output")
    replay = _period_flags(command("replay", "run recorded scans again, and compare the moves", site=True, json=True))
    replay.add_argument("--with", dest="other", metavar="SITE", type=Path, help="another site file to run them with")
    replay.add_argument("--csv", metavar="FILE", type=Path, help="write every scan's set points, both ways")
    backup = command("backup", "save a site's files and state in one archive, running or not", site=True)
    backup.add_argument("--out", metavar="FILE", type=Path, help="default: millpilot-backup-DATE.zip")
    backup.add_argument("--no-history", action="store_true", help="leave out history, which is most of the size")
    restore = command("restore", "put a backup back, keeping whatever it replaces", site=True)
    restore.add_argument("archive", metavar="FILE", type=Path, help="what `backup` wrote")
    restore.add_argument("--state-only", action="store_true", help="leave the site file, and those it names, alone")
    support = command("support", "gather what is needed to look into a fault, with no secrets", site=True)
    support.add_argument("--out", metavar="FILE", type=Path, help="default: millpilot-support-DATE.zip")
    support.add_argument("--last", metavar="TIME", type=_duration, default=86400.0, help="of history (default: 24h)")
    emulate = command("emulate", "serve a built-in plant, or a site's own tags and models, on loopback")
    emulate.add_argument("what", metavar="PLANT|SITE")
    emulate.add_argument("--speed", metavar="N", type=_speed, default=1.0, help="times real time (default: 1)")
    emulate.add_argument("--modbus", metavar="PORT", type=_port, help="default: 5020 for a plant, any for a site")
    emulate.add_argument("--opcua", metavar="PORT", type=_port, help="serve OPC UA on this port")
    emulate.add_argument("--plant", metavar="PLANT", help="put this built-in plant behind a site's tags")
    emulate.add_argument("--seed", metavar="N", type=_seed, default=1, help="of the sensors' noise")
    emulate.add_argument("--emulated", action="store_true", help=argparse.SUPPRESS)
    simulate = command("simulate", "run a closed-loop study", json=True)
    simulate.add_argument("scenario", metavar="SCENARIO", nargs="?", help="a built-in name or a file")
    simulate.add_argument("--list", action="store_true", help="list the built-in scenarios")
    simulate.add_argument("--seed", metavar="N", type=_seed, help="of the sensors' noise")
    simulate.add_argument("--over", choices=["memory", "modbus", "opcua"], default="memory", help="default: memory")
    simulate.add_argument("--csv", metavar="DIR", type=Path, help="write DIR/CONTROLLER.csv")
    simulate.add_argument("--report", metavar="FILE.html", type=Path, help="write the table and trends as one page")
    steptest_flags(command("steptest", "step a loop's inputs, to get data for a model", site=True), _duration)
    identify = command("identify", "fit models to plant data, or to a site's history", json=True)
    identify_flags(_period_flags(identify, "the loop that the model is for"), _duration)
    report = _period_flags(command("report", "say how the loops did over a period", site=True, json=True))
    report.add_argument("--report", metavar="FILE.html", type=Path, help="also write it as one page, with trends")
    tags_flags(command("tags", "turn a Kepware export or a sheet of addresses into [tags]", json=True))
    return parser


def _as_value(word: str) -> str:
    """argparse takes -1e3 for an option, but not with a space before it."""
    return f" {word}" if re.fullmatch(r"-[\d.]+[eE][-+]?\d+", word) else word


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    arguments, left = parser.parse_known_args([_as_value(word) for word in (sys.argv[1:] if argv is None else argv)])
    if arguments.command == "read" and not any(word.startswith("-") for word in left):
        arguments.tags += left  # argparse loses a list that follows an option
    elif left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    if arguments.version:
        print("millpilot", import_module("importlib.metadata").version("millpilot"))
        parser.exit()
    if arguments.command is None:
        parser.print_help(sys.stderr)
        parser.exit(2)
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small, and BLAS threads would only fight the loops for the cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    arguments = _parse(argv)
    try:
        if arguments.command in ("run", "emulate", "demo"):
            share_one_heap()
            import_module("runtime.cli.stopping").stop_quietly_from_now(reloads=arguments.command == "run")
        status: int = import_module(f"runtime.cli.{arguments.command}").run(arguments)
    except (InputError, NoError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 1
    return status
