"""Single Modbus TCP requests over pymodbus, each sent once and checked against its reply."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from drivers.durations import format_duration
from drivers.modbus.address import Table

# pymodbus logs frame dumps for faults that are reported here, in the reading's reason.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
_REFUSALS = {
    ILLEGAL_FUNCTION: "the device does not support the function",
    ILLEGAL_ADDRESS: "the device has no such address",
    ILLEGAL_VALUE: "the device refused the value or length",
    4: "the device reported a failure",
    6: "the device is busy",
}
_GATEWAY_CODES = (10, 11)


class LinkDownError(Exception):
    """Nothing can be read or written just now."""


class RefusedError(Exception):
    """The device answered this request with an exception code."""

    def __init__(self, code: int) -> None:
        super().__init__(f"{_REFUSALS.get(code, 'the device refused')} (Modbus exception {code})")
        self.code = code


class Connection:
    def __init__(self, host: str, port: int, unit: int, timeout: float) -> None:
        self._host, self._port, self._unit, self._timeout = host, port, unit, timeout
        self._client: AsyncModbusTcpClient | None = None
        self._turn = asyncio.Lock()

    @asynccontextmanager
    async def exchange(self) -> AsyncIterator[None]:
        """Sole use of the connection, with one deadline for the wait, the connecting and all requests."""
        place = f"{self._host}:{self._port}"
        try:
            async with asyncio.timeout(self._timeout), self._turn:
                yield
        except TimeoutError:
            raise LinkDownError(f"no answer from {place} within {format_duration(self._timeout)}") from None
        except socket.gaierror:
            raise LinkDownError(f"the host name {self._host} is not known") from None
        except ConnectionRefusedError:
            raise LinkDownError(f"{place} refused the connection") from None
        except OSError as error:
            raise LinkDownError(f"{place}: {os.strerror(error.errno) if error.errno else error}") from None
        except ModbusException:
            raise LinkDownError(f"no usable answer from {place}") from None

    async def read(self, table: Table, start: int, count: int) -> Sequence[int]:
        client = await self._connected()
        request = {
            Table.COIL: client.read_coils,
            Table.DISCRETE: client.read_discrete_inputs,
            Table.INPUT: client.read_input_registers,
            Table.HOLDING: client.read_holding_registers,
        }[table](start, count=count, device_id=self._unit)
        if table.holds_bits:
            return (await self._ask(request, lambda reply: len(reply.bits) == (count + 7) // 8 * 8)).bits[:count]
        return (await self._ask(request, lambda reply: len(reply.registers) == count)).registers

    async def write_coil(self, start: int, value: bool) -> None:
        request = (await self._connected()).write_coil(start, value, device_id=self._unit)
        await self._ask(request, lambda reply: (reply.address, reply.bits[0]) == (start, value))

    async def write_registers(self, start: int, registers: list[int]) -> None:
        request = (await self._connected()).write_registers(start, registers, device_id=self._unit)
        await self._ask(request, lambda reply: (reply.address, reply.count) == (start, len(registers)))

    async def mask_register(self, start: int, keep: int, raise_: int) -> None:
        client = await self._connected()
        request = client.mask_write_register(address=start, and_mask=keep, or_mask=raise_, device_id=self._unit)
        await self._ask(request, lambda reply: reply.address == start)

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            # A plain close would go on trying to deliver whatever is still buffered, long after its scan.
            if isinstance(transport := client.ctx.transport, asyncio.WriteTransport):
                transport.abort()
            client.close()

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client is None or not self._client.connected:
            self.close()
            # Left to itself, pymodbus sends an unanswered write four times and reconnects in the background.
            self._client = AsyncModbusTcpClient(
                self._host,
                port=self._port,
                timeout=2 * self._timeout,
                retries=0,
                reconnect_delay=0,
                trace_connect=self._on_connection_change,
            )
            await self._client.ctx.call_create()  # what connect() does, without swallowing the cause of a failure
        return self._client

    def _on_connection_change(self, connected: bool) -> None:
        # pymodbus would wait out its time-out for a reply that can no longer come.
        if not connected and self._client is not None and not (reply := self._client.ctx.response_future).done():
            reply.set_exception(ConnectionResetError("the connection was closed"))
            reply.exception()  # nobody waits for it if the link was idle

    async def _ask(self, request: Awaitable[ModbusPDU], matches: Callable[[ModbusPDU], bool]) -> ModbusPDU:
        try:
            reply = await request
            if not reply.isError() and not matches(reply):
                raise LinkDownError(f"{self._host}:{self._port} sent a reply that does not match the request")
        except BaseException:
            self.close()  # so that a late reply cannot be taken for the next one
            raise
        if reply.isError() and reply.exception_code in _GATEWAY_CODES:
            raise LinkDownError(f"unit {self._unit} does not answer behind {self._host}:{self._port}")
        if reply.isError():
            raise RefusedError(reply.exception_code)
        return reply
