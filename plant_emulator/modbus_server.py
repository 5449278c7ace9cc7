"""Serves a register map over Modbus TCP, on loopback."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.modbus.address import Table
from plant_emulator.register_map import Refusal, RegisterMap

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_TABLES = {1: Table.COIL, 2: Table.DISCRETE, 4: Table.INPUT, 5: Table.COIL, 15: Table.COIL}  # else holding
# pymodbus answers every request, so silence is an answer with this code, which is dropped on its way out.
_SILENCE = ExcCodes.GATEWAY_PATH_UNAVIABLE
_CODES = {
    Refusal.NO_SUCH_ADDRESS: ExcCodes.ILLEGAL_ADDRESS,
    Refusal.BAD_VALUE: ExcCodes.ILLEGAL_VALUE,
    Refusal.FAILURE: ExcCodes.DEVICE_FAILURE,
    Refusal.SILENCE: _SILENCE,
}


@asynccontextmanager
async def serve_modbus(registers: RegisterMap, catch_up: Callable[[], None] = lambda: None) -> AsyncIterator[int]:
    """Yields the port. ``catch_up`` brings the plant to the present before a request."""
    devices = [_device(registers, unit, catch_up) for unit in registers.units]
    server = ModbusTcpServer(devices, address=("127.0.0.1", 0), trace_packet=_drop_silence)
    if not await server.listen():
        raise OSError("no port of 127.0.0.1 can be listened on")
    try:
        yield cast(asyncio.Server, server.transport).sockets[0].getsockname()[1]
    finally:
        await server.shutdown()  # type: ignore[no-untyped-call]
        await asyncio.sleep(0)  # sockets close on the next turn of the event loop


def _device(registers: RegisterMap, unit: int, catch_up: Callable[[], None]) -> SimDevice:
    """pymodbus gives unit 0 the requests for any unit that it does not know."""
    bits = {table: [0] * _whole_words(registers.size(table)) for table in (Table.COIL, Table.DISCRETE)}

    async def on_request(
        function: int, _first: int, start: int, count: int, memory: list[int], values: list[int] | list[bool] | None
    ) -> ExcCodes | None:
        catch_up()
        table = _TABLES.get(function, Table.HOLDING)
        if values is not None:
            refusal = registers.write(unit, table, start, values)
        elif table.holds_bits:
            # pymodbus packs bits 16 to a word, lowest first, and gives the count in words.
            first = start // 16
            refusal = registers.read(unit, table, 16 * first, 16 * count, bits[table])
            for word in range(first, min(first + count, len(bits[table]) // 16)):
                memory[word] = sum(bit << place for place, bit in enumerate(bits[table][16 * word : 16 * word + 16]))
        else:
            refusal = registers.read(unit, table, start, count, memory)
        return None if refusal is None else _CODES[refusal]

    def block(table: Table) -> list[SimData]:
        if table.holds_bits:
            return [SimData(0, values=[False] * len(bits[table]), datatype=DataType.BITS)]
        return [SimData(0, values=[0] * registers.size(table), datatype=DataType.REGISTERS)]

    tables = block(Table.COIL), block(Table.DISCRETE), block(Table.HOLDING), block(Table.INPUT)
    return SimDevice(unit, tables, action=on_request)


def _whole_words(bits: int) -> int:
    return (bits + 15) // 16 * 16


def _drop_silence(sending: bool, frame: bytes) -> bytes:
    return b"" if sending and frame[7] & 0x80 and frame[8] == _SILENCE else frame
