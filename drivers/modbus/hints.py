"""The usual slips in a Modbus tag, to try when its value looks wrong."""

from collections.abc import Iterator
from typing import get_args

from drivers.modbus.address import LAST_ADDRESS, Table
from drivers.modbus.tag import ModbusTag, Order
from drivers.reading import Reading

_OTHER_TABLE = {Table.HOLDING: Table.INPUT, Table.INPUT: Table.HOLDING}
_OTHER_TYPES = {
    "int16": ["uint16"],
    "uint16": ["int16"],
    "int32": ["uint32", "float32"],
    "uint32": ["int32", "float32"],
    "float32": ["int32"],
}


def looks_wrong(tag: ModbusTag, reading: Reading) -> bool:
    """Not good, or a float of a size that no instrument gives and scrambled bytes often do."""
    if reading.link_down or tag.is_flag:
        return False
    return reading.good is None or (not tag.resolution and reading.value != 0 and not 1e-9 < abs(reading.value) < 1e12)


def alternatives(tag: ModbusTag) -> Iterator[tuple[str, ModbusTag]]:
    """Likeliest first, each with the change as it would be written."""
    for order in get_args(Order) if tag.end - tag.address.start > 1 else ("ABCD", "BADC"):
        if order != tag.order:
            yield f'order = "{order}"', tag.but(order=order)
    for step in (-1, 1):
        if tag.address.start + step >= 0 and tag.end + step <= LAST_ADDRESS + 1:
            address = tag.address._replace(start=tag.address.start + step)
            yield f'address = "{address}" (off by one)', tag.but(address=address)
    address = tag.address._replace(table=_OTHER_TABLE[tag.address.table])
    yield f'address = "{address}"', tag.but(address=address)
    for name in _OTHER_TYPES.get(tag.type, ()) if tag.valid else ():
        yield f'type = "{name}"', tag.but(type=name)
