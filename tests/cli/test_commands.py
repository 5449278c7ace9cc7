import json
import os
import pty
import re
import shlex
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from drivers.problems import as_word
from tests.support.processes import ENVIRONMENT
from tests.support.sites import document, to_toml


def test_init_writes_a_valid_site_and_never_overwrites(cli, tmp_path):
    site = tmp_path / "new" / "site.toml"
    assert cli("init", site.parent)[0] == 0
    status, out, err = cli("check", site)
    assert (status, out.splitlines()[0], err) == (0, f"{site} is valid: 1 link, 11 tags, 1 loop, 0 warnings", "")
    site.write_text("mine")
    assert (cli("init", site.parent)[0], site.read_text()) == (2, "mine")
    assert cli("check", site)[0] == 2


def test_read_of_a_dead_link_is_json_and_one_sentence(cli, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        (tmp_path / "site.toml").write_text(to_toml(document(port=closed.getsockname()[1])))
        status, out, err = cli("read", tmp_path / "site.toml", "--json", "y.PV", "u.SP")
    assert (status, err.count("\n"), "refused the connection" in err) == (1, 1, True)
    assert [(tag["value"], tag["quality"]) for tag in json.loads(out)["tags"].values()] == [(None, "bad")] * 2


@pytest.mark.parametrize(
    ("words", "expected", "message"),
    [
        (["status", "SITE"], 1, "no runtime is running"),
        (["mode", "SITE", "unit", "normal"], 1, "no runtime is running"),
        (["read", "SITE", "--emulated"], 1, "no emulator is running"),
        (["status", "nowhere.toml"], 2, "nowhere.toml: there is no such file"),
        (["mode", "SITE", "unit", "auto"], 2, "invalid choice"),
        (["set", "SITE", "unit", "1"], 2, "names no field"),
        (["set", "SITE", "unit.y.target", "nan"], 2, "not a finite number"),
        (["read", "SITE", "y.VP"], 2, 'did you mean "y.PV"'),
        (["init", "x", "--from", "liquor"], 2, 'did you mean "black-liquor"'),
        (["simulate", "liquor-setpiont"], 2, 'did you mean "liquor-setpoint"'),
        (["simulate"], 2, "--list"),
        (["simulate", "liquor-setpoint", "--seed", "-1"], 2, "not a seed"),
        (["simulate", "liquor-setpoint", "--csv", "SITE"], 2, "cannot be written"),
        (["demo", "--for", "8"], 2, "not a duration"),
        (["emulate", "black-liquor", "--speed", "0"], 2, "not a speed"),
        ([], 2, "usage"),
    ],
)
def test_errors_are_a_sentence_and_an_exit_status(cli, tmp_path, words, expected, message):
    (tmp_path / "site.toml").write_text(to_toml(document()))
    status, out, err = cli(*(tmp_path / "site.toml" if word == "SITE" else word for word in words))
    assert (status, out) == (expected, "")
    assert message in err


def test_on_a_terminal_the_demo_draws_a_live_view():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "runtime", "demo", "--for", "10min"]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={**ENVIRONMENT, "TERM": "xterm"}) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                screen += chunk
    os.close(ours)
    assert process.returncode == 0
    assert screen.count(b"evaporator: LEARN-ONLY") > 1
    assert b"solids <- steam" in screen


def test_simulate_writes_one_page_with_the_table_and_the_trends(tmp_path, cli):
    status, printed, _ = cli("simulate", "liquor-setpoint", "--json", "--report", page := tmp_path / "study.html")
    text, results = page.read_text(encoding="utf-8"), json.loads(printed)["results"]
    assert (status, text.count('role="img"') >= 4, re.findall(r"<script|src=|href=|url\(", text)) == (0, True, [])
    assert all(f"<td>{own['solids_iae']:.4g}</td>" in text and f">{name}<" in text for name, own in results.items())


@pytest.mark.parametrize("name", ["plain", "Säure Turm 1", "my site/$HOME's.toml", "a`b`"])
def test_a_name_in_a_command_to_paste_is_one_word(name):
    assert subprocess.run(["sh", "-c", f"printf %s {as_word(name)}"], capture_output=True).stdout.decode() == name


def test_the_commands_that_are_suggested_can_be_pasted(cli, tmp_path):
    site = tmp_path / "my mill" / "site.toml"
    told = cli("init", site.parent)[1], cli("status", site)[2], cli("read", site, "--emulated")[2]
    commands = [shlex.split(own.rpartition("millpilot ")[2].strip("`\n")) for own in told]
    assert commands == [[name, str(site)] for name in ("check", "run", "emulate")]
