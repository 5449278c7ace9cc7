"""The three things that Modbus runs over: TCP, RTU inside TCP, and RTU on a serial line."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient


@dataclass(frozen=True)
class Line:
    place: str
    client: Callable[..., ModbusBaseClient]
    rtu: bool  # so replies carry no transaction id
    echo: bool = False
    byte_time: float = 0.0  # seconds; 0 unless it is serial


def tcp_line(host: str, port: int, *, rtu: bool, echo: bool = False) -> Line:
    framer = FramerType.RTU if rtu else FramerType.SOCKET
    return Line(f"{host}:{port}", partial(AsyncModbusTcpClient, host, port=port, framer=framer), rtu, echo)


def serial_line(device: str, baudrate: int, parity: str, stop_bits: int, echo: bool) -> Line:
    client = partial(AsyncModbusSerialClient, device, baudrate=baudrate, parity=parity, stopbits=stop_bits)
    return Line(device, client, True, echo, 11 / baudrate)
