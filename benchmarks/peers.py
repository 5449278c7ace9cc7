"""Starts the servers in tests/peers, which share no code with Millpilot."""

import json
import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_ROOT = Path(__file__).parents[1]
SOURCES = _ROOT / "tests" / "peers"
NODE_ENVIRONMENT = {**os.environ, "NODE_PATH": str(_ROOT / ".peers" / "node_modules")}


def missing(peer: str) -> str | None:
    """What to install, if the peer cannot be run."""
    if peer == "node-opcua":
        found = shutil.which("node") and (_ROOT / ".peers" / "node_modules" / "node-opcua").exists()
        return None if found else "install Node.js, then run `make peers`"
    if peer == "libmodbus":
        found = shutil.which("cc") and Path("/usr/include/modbus/modbus.h").exists()
        return None if found else "install the Debian packages gcc and libmodbus-dev"
    return None if shutil.which(peer) else f"install the Debian package {peer}"


@contextmanager
def running(command: list[str], environment: dict[str, str] | None = None) -> Iterator[Iterator[str]]:
    """Yields the lines that it prints."""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment
    ) as peer:
        try:
            assert peer.stdout is not None
            yield peer.stdout
        finally:
            peer.kill()


@contextmanager
def libmodbus_server(folder: Path, device: Path | None = None) -> Iterator[int]:
    """Yields its port."""
    program = str(folder / "libmodbus_server")
    subprocess.run(["cc", "-O2", "-o", program, SOURCES / "libmodbus_server.c", "-lmodbus"], check=True)
    with running([program, "rtu", str(device)] if device else [program, "tcp"]) as lines:
        yield int(next(lines))


@contextmanager
def node_opcua_server(folder: Path, port: int = 0, **options: object) -> Iterator[int]:
    """Yields its port."""
    if not port:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
    command = ["node", str(SOURCES / "opcua_server.js"), json.dumps({"port": port, "pki": str(folder), **options})]
    with running(command, NODE_ENVIRONMENT) as lines:
        said = []
        for line in lines:
            if line.strip() == "READY":
                yield port
                return
            said.append(line)
        raise RuntimeError("".join(said))
