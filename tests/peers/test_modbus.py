import re
import subprocess

import pytest

from benchmarks.peers import libmodbus_server, running
from runtime.scan.links import Links
from tests.peers.closed_loop import assert_controls, plant_document
from tests.support.processes import Mill, wait_for
from tests.support.sites import site_of


@pytest.fixture(params=["tcp", "rtu"])
def link(request, need, tmp_path):
    need("libmodbus")
    if request.param == "tcp":
        with libmodbus_server(tmp_path) as port:
            yield {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": "20s"}
        return
    need("socat")
    ends = tmp_path / "ours", tmp_path / "theirs"
    with running(["socat", *(f"pty,raw,echo=0,link={end}" for end in ends)]):
        wait_for(lambda: all(end.exists() for end in ends))
        with libmodbus_server(tmp_path, ends[1]):
            yield {
                "protocol": "modbus-rtu",
                "device": str(ends[0]),
                "baudrate": 115200,
                "parity": "none",
                "timeout": "20s",
            }


async def test_a_closed_loop_through_libmodbus(link, no_leaked_tasks):
    await assert_controls(site_of({**plant_document(), "links": {"dcs": link}}))


async def test_many_tags_and_a_missing_register(link):
    tags = {f"T{n}": {"link": "dcs", "address": f"input:{100 + 2 * n}", "type": "float32"} for n in range(1001)}
    links = Links(site_of({"format": 1, "state_dir": "state", "links": {"dcs": link}, "tags": tags}))
    readings = await links.read(tuple(tags), 0)
    await links.close()
    assert [readings[name].good for name in tags] == [*(n / 2 for n in range(1000)), None]
    assert "no such address" in readings["T1000"].reason


def test_mbpoll_drives_the_emulator(need, tmp_path):
    need("mbpoll")
    mill = Mill(tmp_path)

    def mbpoll(table, start, *value):
        command = f"mbpoll -m tcp -p {mill.dcs.port} -a 1 -0 -r {start} -t {table} -B -1 -o 10 127.0.0.1".split()
        printed = subprocess.run([*command, *map(str, value)], capture_output=True, text=True, check=True).stdout
        return None if value else float(re.search(rf"\[{start}\]:\s+(\S+)", printed)[1])

    try:
        mill.emulate("black-liquor", "--modbus", 0)
        assert mbpoll("3:float", 2) == pytest.approx(43.06, abs=0.2)
        mbpoll(4, 10, 1)
        mbpoll(0, 0, 1)
        mbpoll("4:float", 2, 141.5)
        assert (mbpoll(1, 1), mbpoll("3:float", 8)) == (1, 141.5)
        mbpoll("4:float", mill.dcs.map["feed_solids"][1], 15)
        wait_for(lambda: abs(mbpoll(3, 4) - 1500) < 10)
    finally:
        mill.close()
