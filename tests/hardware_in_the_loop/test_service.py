"""The runtime under a stand-in for systemd."""

import json
import os
import platform
import pty
import signal
import socket
import subprocess
import sys

import pytest

from runtime.cli.client import Client
from tests.support.processes import ENVIRONMENT, PATIENCE, wait_for
from tests.support.sites import pid_document, to_toml
from tests.support.systemd import NotifySocket

# Its first read never ends, once the file is there.
HANGING = """
import asyncio, pathlib, sys
from runtime.cli.main import main
from runtime.scan.links import Links
read = Links.read
Links.read = lambda *given: asyncio.Event().wait() if pathlib.Path("hang").exists() else read(*given)
sys.exit(main())
"""


@pytest.fixture
def no_dcs():
    """A port of ours on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def start(mill, made, systemd):
    mill.site.write_text(to_toml(made))
    return mill.start("run", "-c", HANGING, "run", mill.site, variables=systemd.variables(watchdog=0.8))


def test_the_watchdog_is_fed_while_the_dcs_is_down_and_not_while_a_scan_hangs(empty_mill, no_dcs):
    made = pid_document(scan="100ms")
    made["links"]["dcs"] |= {"port": no_dcs, "timeout": "400ms"}
    with NotifySocket(str(empty_mill.folder / "notify")) as systemd:
        runtime = start(empty_mill, made, systemd)
        assert systemd.next()["READY"] == "1"
        status = Client(empty_mill.site, False).status
        assert [own["id"] for own in status["alarm_list"]] == ["link-down"]
        assert [systemd.next()["WATCHDOG"] for _ in range(5)] == ["1"] * 5
        runtime.send_signal(signal.SIGHUP)
        assert systemd.until("RELOADING")["MONOTONIC_USEC"].isdecimal()
        systemd.until("READY")
        (empty_mill.folder / "hang").touch()
        wait_for(lambda: systemd.next().get("STATUS") == "hung: unit")
        assert [systemd.next() for _ in range(5)] == [{"STATUS": "hung: unit"}] * 5
        runtime.terminate()
        systemd.until("STOPPING")
        assert runtime.wait(PATIENCE) == 0
    lines = [json.loads(line) for line in empty_mill.output("run").splitlines()]
    assert [line.get("repeats", 0) >= 5 for line in lines if line["event"] == "scan_hung"] == [False, True]
    assert sum(line["event"] == "alarm" and "u.SP" in line["text"] for line in lines) == 1


@pytest.mark.parametrize("loops", ["slow", "none"])
def test_the_watchdog_is_fed_between_slow_scans_and_with_no_loops(empty_mill, no_dcs, loops):
    made = pid_document(scan="1h")
    made["links"]["dcs"]["port"] = no_dcs
    with NotifySocket(f"@millpilot-test-{os.getpid()}") as systemd:
        start(empty_mill, made if loops == "slow" else made | {"loops": {}}, systemd)
        systemd.until("READY")
        assert [systemd.next()["WATCHDOG"] for _ in range(5)] == ["1"] * 5


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc keeps a heap for each thread")
def test_the_runtime_s_threads_share_one_heap(empty_mill, no_dcs):
    made = pid_document()
    made["links"]["dcs"]["port"] = no_dcs
    empty_mill.site.write_text(to_toml(made))
    script = "import ctypes; from runtime.cli.main import main; main(); ctypes.CDLL(None).malloc_stats()"
    with NotifySocket(str(empty_mill.folder / "notify")) as systemd:
        runtime = empty_mill.start("run", "-c", script, "run", empty_mill.site, variables=systemd.variables())
        systemd.until("READY")
        runtime.terminate()
        assert runtime.wait(PATIENCE) == 0
    assert [line for line in empty_mill.output("run").splitlines() if line.startswith("Arena")] == ["Arena 0:"]


def test_a_closed_terminal_stops_the_runtime_rather_than_reload_it(empty_mill):
    empty_mill.site.write_text(to_toml(pid_document() | {"loops": {}}))
    screen, terminal = pty.openpty()
    with NotifySocket(str(empty_mill.folder / "notify")) as systemd:
        command = [sys.executable, "-m", "runtime", "run", empty_mill.site]
        runtime = subprocess.Popen(command, env=ENVIRONMENT | systemd.variables(), stderr=terminal)
        try:
            systemd.until("READY")
            runtime.send_signal(signal.SIGHUP)
            systemd.until("RELOADING")
            os.close(screen)
            runtime.send_signal(signal.SIGHUP)
            assert runtime.wait(PATIENCE) == 0
        finally:
            os.close(terminal)
            runtime.kill()
            runtime.wait()
