import random

from drivers.modbus.address import Table
from drivers.modbus.tag import ModbusTag
from plant_emulator.register_map import _Index


def test_the_index_finds_what_a_look_at_every_tag_would():
    draw, kinds, hits = random.Random(0), ("uint16", "float32", "float64"), 0
    places = [(draw.choice(("holding", "input")), draw.randrange(150), draw.choice(kinds)) for _ in range(80)]
    tags = {
        f"t{n}": ModbusTag.model_validate({"address": f"{table}:{start}", "type": kind})
        for n, (table, start, kind) in enumerate(places)
    }
    index = _Index(tags)
    for _ in range(500):
        table, start, count = draw.choice(list(Table)), draw.randrange(160), draw.randint(1, 12)
        span = set(range(start, start + count))
        own = [(n, t) for n, t in tags.items() if t.address.table is table and span & {*range(t.address.start, t.end)}]
        assert index.touched(table, start, count) == own
        hits += bool(own)
    assert hits > 100
