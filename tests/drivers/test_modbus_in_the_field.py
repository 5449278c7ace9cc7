"""What real Modbus devices and gateways do."""

import asyncio
import json
import re
import socket

import pytest

from runtime.scan.links import Links
from tests.support.device import Device, RtuDevice
from tests.support.sites import site_of, to_toml


def site_document(port, tags, **link):
    return {
        "format": 1,
        "state_dir": "state",
        "links": {"dcs": {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": "20s", **link}},
        "tags": {name: {"link": "dcs", "type": "uint16", **keys} for name, keys in tags.items()},
    }


@pytest.fixture
async def connect(no_leaked_tasks):
    made = []

    async def make(device, tags, **link):
        protocol = "modbus-rtu" if isinstance(device, RtuDevice) else "modbus-tcp"
        links = Links(site_of(site_document((await device.start()).port, tags, protocol=protocol, **link)))
        made.append((links, device))
        return links.named["dcs"]

    yield make
    for links, device in made:
        await links.close()
        await device.stop()


async def values(link, *names):
    return [reading.good for _, reading in sorted((await link.read(names, 0)).items())]


@pytest.mark.parametrize("pause", [0.02, 0.9])
async def test_a_late_rtu_reply_is_not_taken_for_the_next_one(connect, pause):
    tags = {"a": {"address": "holding:0"}, "b": {"address": "holding:500"}}
    link = await connect(device := RtuDevice(), tags, reply_timeout="2s")
    device.tables[3].update({0: 1, 500: 2})
    device.hold_next, device.pause = True, pause
    assert await values(link, "a") == [None]
    device.tables[3][0] = 11
    assert [await values(link, "b"), await values(link, "a", "b")] == [[2], [11, 2]]


@pytest.mark.parametrize("kind", [Device, RtuDevice])
async def test_dead_units_do_not_starve_the_others(connect, kind):
    tags = {f"T{unit}": {"address": "holding:0", "unit": unit} for unit in (1, 2, 3)}
    link = await connect(device := kind(), tags, timeout="3s")
    device.tables[3][0], device.dead_units = 7, {1, 2}
    assert await values(link, *tags) == [None, None, 7]
    device.requests.clear()
    *dead, alive = await asyncio.gather(*(link.read([name], 0) for name in ("T1", "T2", "T1", "T3")))  # as loops would
    assert ("check that unit 1 is the right one" in dead[0]["T1"].reason, alive["T3"].good) == (True, 7)
    assert len(device.requests) <= 2  # the live unit's, and at most one of the dead ones'
    device.dead_units = set()
    async with asyncio.timeout(60):
        while await values(link, *tags) != [7, 7, 7]:
            pass


async def test_a_write_that_went_stale_while_it_waited_is_not_sent(connect):
    link = await connect(device := Device(), {"a": {"address": "holding:0"}})
    assert ("waited too long" in await link.write({"a": 1}, lambda: False), device.requests) == (True, [])


async def test_a_line_that_echoes_confirms_no_write_by_itself(connect):
    link = await connect(
        device := RtuDevice(), {"a": {"address": "holding:0"}}, echo=True, write_function=6, timeout="2s"
    )
    device.echo = True
    assert (await link.write({"a": 5}), await values(link, "a")) == (None, [5])
    device.silent = True
    assert "could not be written" in await link.write({"a": 6})


async def test_a_wrong_transaction_id_is_discarded_and_named(connect):
    link = await connect(device := Device(), {"a": {"address": "holding:0"}}, timeout="1s")
    device.wrong_id = True
    assert "wrong transaction id" in (await link.read(["a"], 0))["a"].reason


async def test_a_device_that_is_deaf_just_after_connecting(connect):
    link = await connect(device := Device(), {"a": {"address": "holding:0"}}, connect_delay="1s")
    device.deaf_for = 0.05
    assert await values(link, "a") == [0]


@pytest.mark.parametrize(("keys", "functions"), [({}, [16, 5]), ({"write_function": 6, "coil_function": 15}, [6, 15])])
async def test_the_write_functions_can_be_set(connect, keys, functions):
    link = await connect(
        device := Device(), {"a": {"address": "holding:3"}, "b": {"address": "coil:1", "type": "bool"}}, **keys
    )
    assert await link.write({"a": 9, "b": 1}) is None
    assert ([request[0] for request in device.requests], device.tables[3], device.tables[1]) == (
        functions,
        {3: 9},
        {1: 1},
    )


async def test_sentinels_are_bad_before_scaling(connect):
    keys = {"type": "int16", "scale": 0.001, "sentinels": [0x7FFF, 0xFFFF]}
    link = await connect(device := Device(), {name: {"address": f"input:{n}", **keys} for n, name in enumerate("abc")})
    device.tables[4].update({0: 0x7FFF, 1: 0xFFFF, 2: 0xFFFE})
    assert await values(link, "a", "b", "c") == [None, None, -0.002]


async def test_read_names_the_likely_slip(cli, tmp_path):
    device = await Device().start()
    device.tables[4].update({0: 0x6666, 1: 0x422C, 10: 0x422C, 11: 0x6666, 21: 431, 30: 0x0001, 31: 0x422C})  # 43.1
    valid = {"type": "float32", "valid": [20, 70]}
    tags = {
        "swapped": {"address": "input:0", **valid},
        "shifted": {"address": "30012", **valid},
        "table": {"address": "holding:21", "scale": 0.1, "valid": [20, 70]},
        "tiny": {"address": "input:30", "type": "float32"},
        "fine": {"address": "input:10", **valid},
    }
    (tmp_path / "site.toml").write_text(to_toml(site_document(device.port, tags)))
    _, out, err = await asyncio.to_thread(cli, "read", tmp_path / "site.toml", "--json")
    await device.stop()
    hints = {name: tag.get("hint") for name, tag in json.loads(out)["tags"].items()}
    assert hints["swapped"].startswith('with order = "CDAB" it would read 43.1')
    assert 'address = "input:10" (off by one) it would read 43.1' in hints["shifted"]
    assert hints["table"] == 'with address = "input:21" it would read 43.1'
    assert ('order = "CDAB"' in hints["tiny"], hints["fine"]) == (True, None)
    assert "swapped may be set up wrong" in err
    assert {request[0] for request in device.requests} <= {3, 4}


@pytest.mark.parametrize("protocol", ["modbus-tcp", "opcua"])
def test_a_wrong_host_and_a_wrong_port_each_have_their_message(cli, tmp_path, monkeypatch, protocol):
    def unknown(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)  # so that nothing leaves this machine
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        for host, message in (
            ("dsc.invalid", "host name of .* is not known"),
            ("127.0.0.1", "refused .*check the port"),
        ):
            made = site_document(port, {"a": {"address": "input:0"}}, host=host)
            if protocol == "opcua":
                made["links"]["dcs"] = {"protocol": "opcua", "url": f"opc.tcp://{host}:{port}", "security": "none"}
                made["tags"]["a"] = {"link": "dcs", "address": "ns=2;s=a"}
            (tmp_path / "site.toml").write_text(to_toml(made))
            status, _, err = cli("read", tmp_path / "site.toml")
            assert (status, bool(re.search(message, err))) == (1, True), err


async def test_a_missing_serial_device_is_named(tmp_path):
    made = site_document(1, {"a": {"address": "input:0"}})
    made["links"]["dcs"] = {"protocol": "modbus-rtu", "device": str(tmp_path / "ttyUSB9")}
    assert "ttyUSB9 cannot be opened" in (await Links(site_of(made)).read(("a",), 0))["a"].reason
