import math
import random

import pytest

from drivers.modbus.address import parse_address
from drivers.modbus.blocks import plan_blocks
from drivers.modbus.tag import ModbusTag


def tag(type_, address="holding:0", **keys):
    return ModbusTag.model_validate({"address": address, "type": type_, **keys})


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("40001", "holding:0"),
        ("400001", "holding:0"),
        ("465536", "holding:65535"),
        ("30010", "input:9"),
        ("10001", "discrete:0"),
        ("00017", "coil:16"),
        ("40008.3", "holding:7.3"),
        (" Holding: 7.15", "holding:7.15"),
    ],
)
def test_address_forms(text, meaning):
    assert str(parse_address(text)) == meaning


@pytest.mark.parametrize(
    "text", ["40000", "20001", "holding:65536", "holding:-1", "holding:1.16", "coil:1.0", "4001", "", 40001]
)
def test_impossible_addresses_are_refused(text):
    with pytest.raises(ValueError, match=r"write|leave out|count from"):
        parse_address(text)


@pytest.mark.parametrize(
    ("type_", "order", "value", "registers"),
    [
        ("float32", "ABCD", 123456.0, [0x47F1, 0x2000]),
        ("float32", "CDAB", 123456.0, [0x2000, 0x47F1]),
        ("float32", "BADC", 123456.0, [0xF147, 0x0020]),
        ("float32", "DCBA", 123456.0, [0x0020, 0xF147]),
        ("uint32", "CDAB", 0x01020304, [0x0304, 0x0102]),
        ("int32", "ABCD", -2, [0xFFFF, 0xFFFE]),
        ("int32", "DCBA", -2, [0xFEFF, 0xFFFF]),
        ("int16", "CDAB", -2, [0xFFFE]),
        ("uint16", "ABCD", 65535, [0xFFFF]),
        ("uint16", "BADC", 0x0102, [0x0201]),
        ("float64", "ABCD", math.pi, [0x4009, 0x21FB, 0x5444, 0x2D18]),
        ("float64", "CDAB", math.pi, [0x2D18, 0x5444, 0x21FB, 0x4009]),
        ("float64", "BADC", math.pi, [0x0940, 0xFB21, 0x4454, 0x182D]),
        ("float64", "DCBA", math.pi, [0x182D, 0x4454, 0xFB21, 0x0940]),
    ],
)
def test_types_and_orders(type_, order, value, registers):
    assert tag(type_, order=order).decode(registers) == value
    assert tag(type_, order=order).encode(value) == registers


def test_scale_then_offset():
    scaled = tag("int16", scale=-0.5, offset=10)
    assert (scaled.decode([4]), scaled.encode(8.0), scaled.span) == (8.0, [4], (-16373.5, 16394.0))


def test_quality():
    limited = tag("int16", scale=0.1, valid=[0, 0.3])
    assert limited.judge("T", limited.decode([3]), 0).quality == "good"
    assert limited.judge("T", limited.decode([4]), 0).reason == "T is outside its valid range"
    assert [limited.judge("T", value, 0).good for value in (math.nan, math.inf)] == [None, None]


def test_a_step_of_exactly_the_resolution_fits():
    scaled = tag("int16", scale=0.1)
    for raw in range(1, 3000):
        now = scaled.decode([raw])
        assert scaled.encode(scaled.nearest(1e9, now - 0.1, now + 0.1)) == [raw + 1]


@pytest.mark.parametrize("seed", range(5))
def test_nearest_survives_the_wire_and_stays_in_range(seed):
    chance = random.Random(seed)
    for _ in range(2000):
        type_ = chance.choice(["int16", "uint16", "int32", "uint32", "float32", "float64"])
        own = tag(type_, scale=chance.choice([1, 0.01, -0.25, 3]), offset=chance.choice([0, -40.5]))
        low = chance.uniform(*(max(min(end, 200), -200) for end in own.span))
        high = low + chance.choice([0, 1e-6, 0.004, 5])
        value = own.nearest(chance.choice([low, high, 1e300, -1e300, chance.uniform(low, high)]), low, high)
        if value is None:
            assert high - low < max(own.resolution, 1e-4)
        else:
            assert low - 1e-8 <= value <= high + 1e-8
            assert own.decode(own.encode(value)) == pytest.approx(value, abs=1e-12)


def test_blocks_are_few_and_split_no_value():
    tags = {f"T{n}": tag("float32", f"input:{2 * n}") for n in range(1000)}
    blocks = plan_blocks(tags, tags, 16)
    assert [block.end - block.start for block in blocks] == [124] * 16 + [16]


def test_blocks_keep_to_their_table_and_gap():
    addresses = ["holding:0", "holding:17", "holding:35", "input:1"]
    tags = {address: tag("int16", address) for address in addresses}
    assert [block.names for block in plan_blocks(tags, tags, 16)] == [
        ("holding:0", "holding:17"),
        ("holding:35",),
        ("input:1",),
    ]
