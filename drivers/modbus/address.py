"""Modbus addresses, in the forms that manuals print them."""

import re
from enum import StrEnum
from typing import NamedTuple

LAST_ADDRESS = 65535


class Table(StrEnum):
    COIL = "coil"
    DISCRETE = "discrete"
    INPUT = "input"
    HOLDING = "holding"

    @property
    def holds_bits(self) -> bool:
        return self in (Table.COIL, Table.DISCRETE)

    @property
    def writable(self) -> bool:
        return self in (Table.COIL, Table.HOLDING)


class Address(NamedTuple):
    table: Table
    start: int  # as on the wire, from 0
    bit: int | None = None

    def __str__(self) -> str:
        return f"{self.table}:{self.start}" + ("" if self.bit is None else f".{self.bit}")


_MODICON = {"0": Table.COIL, "1": Table.DISCRETE, "3": Table.INPUT, "4": Table.HOLDING}
_FORM = re.compile(r"(?:(coil|discrete|input|holding)\s*:\s*(\d{1,9})|([0134])(\d{4,5}))(?:\.(\d{1,9}))?")


def parse_address(text: object) -> Address:
    match = _FORM.fullmatch(text.strip().lower()) if isinstance(text, str) else None
    if match is None:
        raise ValueError(
            f'{text!r} is not a Modbus address: write "coil:N", "discrete:N", "input:N" or "holding:N" with N from 0, '
            'or the Modicon form, such as "40001", in quotes'
        )
    table, start = (Table(match[1]), int(match[2])) if match[1] else (_MODICON[match[3]], int(match[4]) - 1)
    bit = None if match[5] is None else int(match[5])
    if start < 0:
        raise ValueError(f'"{text}" does not exist: Modicon addresses count from 1, so "40001" is "holding:0"')
    if start > LAST_ADDRESS:
        raise ValueError(f'"{text}" is past the last address: write at most "{table}:{LAST_ADDRESS}"')
    if bit is not None and table.holds_bits:
        raise ValueError(f'"{text}" is one bit already: leave out ".{bit}"')
    if bit is not None and bit > 15:
        raise ValueError(f'"{text}" names bit {bit}: write a bit from 0 (the lowest) to 15')
    return Address(table, start, bit)
