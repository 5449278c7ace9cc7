"""A Modbus link: tags in, coalesced requests out."""

from collections.abc import Mapping, Sequence

from drivers.modbus.blocks import Block, plan_blocks
from drivers.modbus.connection import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    Connection,
    LinkDownError,
    RefusedError,
)
from drivers.modbus.tag import ModbusTag
from drivers.reading import Reading


class ModbusLink:
    def __init__(self, name: str, connection: Connection, tags: Mapping[str, ModbusTag], max_gap: int) -> None:
        self._name, self._connection, self._tags, self._max_gap = name, connection, tags, max_gap
        self._plans: dict[tuple[str, ...], list[Block]] = {}
        self._can_mask = True

    async def read(self, names: Sequence[str], time: float) -> dict[str, Reading]:
        if (key := tuple(names)) not in self._plans:
            self._plans[key] = plan_blocks(names, self._tags, self._max_gap)
        try:
            async with self._connection.exchange():
                return await self._read_blocks(self._plans[key], time)
        except LinkDownError as error:
            return dict.fromkeys(names, Reading.unanswered(time, f"link {self._name} is down: {error}", link_down=True))

    async def write(self, values: Mapping[str, float]) -> str | None:
        name = next(iter(values))
        try:
            async with self._connection.exchange():
                for name, value in values.items():
                    await self._write(self._tags[name], value)
        except LinkDownError as error:
            return f"{name} could not be written: link {self._name} is down: {error}"
        except RefusedError as error:
            return f"{name} could not be written at {self._tags[name].address}: {error}"
        return None

    async def close(self) -> None:
        self._connection.close()

    async def _read_blocks(self, plan: list[Block], time: float) -> dict[str, Reading]:
        readings, place = {}, 0
        while place < len(plan):
            block = plan[place]
            try:
                data = await self._connection.read(block.table, block.start, block.end - block.start)
            except RefusedError as error:
                # On many PLCs one missing register fails a merged read. The plan keeps the split for later scans.
                if error.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE) and (halves := block.split(self._tags)):
                    plan[place : place + 1] = halves
                    continue
                for name in block.names:
                    reason = f"{name} cannot be read at {self._tags[name].address}: {error}"
                    readings[name] = Reading.unanswered(time, reason)
            else:
                for name in block.names:
                    tag = self._tags[name]
                    value = tag.decode(data[tag.address.start - block.start : tag.end - block.start])
                    readings[name] = tag.judge(name, value, time)
            place += 1
        return readings

    async def _write(self, tag: ModbusTag, value: float) -> None:
        table, start, bit = tag.address
        if table.holds_bits:
            await self._connection.write_coil(start, bool(value))
        elif bit is None:
            await self._connection.write_registers(start, tag.encode(value))
        else:
            keep, raise_ = 0xFFFF ^ 1 << bit, bool(value) << bit
            if self._can_mask:
                try:
                    return await self._connection.mask_register(start, keep, raise_)
                except RefusedError as error:
                    if error.code != ILLEGAL_FUNCTION:
                        raise
                    self._can_mask = False
            (register,) = await self._connection.read(table, start, 1)
            await self._connection.write_registers(start, [register & keep | raise_])
        return None
