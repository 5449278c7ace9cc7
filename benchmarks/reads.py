"""Reads 1,000 floats from independent servers: through Millpilot, a request a tag, and by bare batched calls."""

import asyncio
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from asyncua import Client
from pymodbus.client import AsyncModbusTcpClient

from benchmarks.peers import libmodbus_server, node_opcua_server
from runtime.scan.links import Links
from runtime.site.load import build_site

COUNT, ROUNDS = 1000, 25
NAMES = tuple(f"T{n}" for n in range(COUNT))
Reader = Callable[[], Awaitable[list[float]]]


def ours(link: dict[str, Any], tag: Callable[[int], dict[str, Any]]) -> tuple[Links, Reader]:
    tags = {name: {"link": "dcs", "valid": [0, 500], **tag(n)} for n, name in enumerate(NAMES)}
    document = {"format": 1, "state_dir": "state", "links": {"dcs": {"timeout": "20s", **link}}, "tags": tags}
    links = Links(build_site(document, Path("site.toml")))

    async def read() -> list[float]:
        readings = await links.read(NAMES, 0.0)
        return [readings[name].value for name in NAMES]

    return links, read


async def compare(protocol: str, millpilot: Reader, batched: Reader, singly: Reader) -> None:
    """The three take turns, so that a busy machine slows them alike."""
    times: dict[Reader, list[float]] = {millpilot: [], batched: [], singly: []}
    for _ in range(ROUNDS):
        for read, taken in times.items():
            start = time.perf_counter()
            values = await read()
            taken.append(time.perf_counter() - start)
            assert values == [n / 2 for n in range(COUNT)]
    own, bare, slow = (statistics.median(taken) for taken in times.values())
    print(f"{protocol}: {1000 * own:.1f} ms; {slow / own:.1f} times faster than one request a tag; ", end="")
    print(f"{own / bare:.2f} times the bare library's batched calls")


async def modbus(port: int, other_port: int) -> None:
    link = {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port}
    links, read = ours(link, lambda n: {"address": f"input:{100 + 2 * n}", "type": "float32"})
    async with AsyncModbusTcpClient("127.0.0.1", port=other_port) as client:

        async def in_blocks(size: int) -> list[float]:
            values: list[float] = []
            for first in range(0, COUNT, size):
                reply = await client.read_input_registers(100 + 2 * first, count=2 * min(size, COUNT - first))
                decoded: Any = client.convert_from_registers(reply.registers, client.DATATYPE.FLOAT32)
                values += decoded if size > 1 else [decoded]
            return values

        await compare("Modbus TCP", read, lambda: in_blocks(62), lambda: in_blocks(1))
    await links.close()


async def opcua(url: str) -> None:
    links, read = ours(
        {"protocol": "opcua", "url": url, "security": "none"}, lambda n: {"address": f"nsu=urn:mill;s=T{n}"}
    )
    async with Client(url, watchdog_intervall=30) as client:
        index = await client.get_namespace_index("urn:mill")
        nodes = [client.get_node(f"ns={index};s={name}") for name in NAMES]

        async def batched() -> list[float]:
            return [result.Value.Value for result in await client.read_attributes(nodes)]

        async def singly() -> list[float]:
            return [await node.read_value() for node in nodes]

        await compare("OPC UA", read, batched, singly)
    await links.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        with libmodbus_server(Path(first)) as one, libmodbus_server(Path(second)) as two:  # each takes one client
            asyncio.run(modbus(one, two))
        with node_opcua_server(Path(first), most=2000) as one:
            asyncio.run(opcua(f"opc.tcp://127.0.0.1:{one}"))
