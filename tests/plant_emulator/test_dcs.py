import math

import numpy as np
import pytest
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusIOException

from plant_emulator.dcs import Dcs
from plant_emulator.modbus_server import serve_modbus
from plant_emulator.plants import PLANTS
from plant_emulator.register_map import RegisterMap


@pytest.fixture
def dcs():
    return Dcs(PLANTS["black-liquor"](), 0)


def claim(dcs):
    dcs.write("APC.HEARTBEAT", dcs.tags["APC.HEARTBEAT"] + 1)
    dcs.write("APC.ACTIVE", 0)
    dcs.write("APC.ACTIVE", 1)


def test_remote_needs_active_to_rise_with_a_live_heartbeat(dcs):
    dcs.write("APC.ACTIVE", 1)
    dcs.write("APC.HEARTBEAT", 1)
    dcs.write("APC.ACTIVE", 1)
    dcs.write("PC-2.RSP", 260)
    assert (dcs.tags["PC-2.REMOTE"], dcs.tags["PC-2.SP"]) == (0, 250)
    claim(dcs)
    assert (dcs.tags["PC-2.REMOTE"], dcs.tags["PC-2.SP"]) == (1, 260)


def test_a_shed_is_latched_and_holds_the_set_point(dcs):
    claim(dcs)
    dcs.write("PC-2.RSP", 260)
    dcs.advance(90)
    assert dcs.tags["PC-2.REMOTE"]
    dcs.write("APC.HEARTBEAT", dcs.tags["APC.HEARTBEAT"])  # the same value is no beat
    dcs.advance(1)
    dcs.write("APC.HEARTBEAT", 7)
    dcs.write("PC-2.RSP", 300)
    assert (dcs.tags["PC-2.REMOTE"], dcs.tags["PC-2.SP"]) == (0, 260)
    claim(dcs)
    assert dcs.tags["PC-2.REMOTE"]


def test_local_takes_one_loop_until_it_is_switched_back(dcs):
    claim(dcs)
    dcs.operate("PC-2.LOCAL_SP", 111)
    assert dcs.tags["PC-2.SP"] == 250
    dcs.operate("PC-2.LOCAL", 1)
    dcs.operate("PC-2.LOCAL_SP", 240)
    assert (dcs.tags["PC-2.REMOTE"], dcs.tags["FC-16.REMOTE"], dcs.tags["PC-2.SP"]) == (0, 1, 240)
    dcs.operate("PC-2.LOCAL", 0)
    assert dcs.tags["PC-2.REMOTE"]


def test_set_points_are_clamped_and_reached_with_a_lag(dcs):
    claim(dcs)
    for wild in (1e6, math.nan):
        dcs.write("PC-2.RSP", wild)
        assert dcs.tags["PC-2.SP"] == 600
    dcs.advance(10)
    assert 250 < dcs.truth()["steam_pressure"] < 500
    dcs.advance(300)
    assert dcs.truth()["steam_pressure"] == pytest.approx(600, abs=0.1)


def test_noise_follows_the_seed():
    def readings(seed):
        dcs = Dcs(PLANTS["black-liquor"](), seed)
        return [dcs.advance(5) or dcs.tags["FI-22"] for _ in range(500)]

    assert readings(1) == readings(1) != readings(2)
    assert np.std(readings(1)) == pytest.approx(0.1, rel=0.15)


def test_sensor_faults(dcs):
    dcs.operate("DI-22.FAULT", 2)
    frozen = dcs.tags["DI-22"]
    dcs.operate("FI-22.FAULT", 1)
    dcs.operate("DI-16.BIAS", 3)
    dcs.advance(30)
    assert (dcs.tags["DI-22"], math.isnan(dcs.tags["FI-22"])) == (frozen, True)
    assert dcs.tags["DI-16"] == pytest.approx(16.3, abs=0.1)


@pytest.mark.usefixtures("no_leaked_tasks")
async def test_any_modbus_client_can_drive_it(dcs):
    registers = RegisterMap(dcs, dcs.installation.tags)
    at = {name: tag.address.start for name, tag in registers.controls.items()}
    async with serve_modbus(registers) as port, AsyncModbusTcpClient("127.0.0.1", port=port, retries=0) as client:
        assert (await client.read_input_registers(6, count=2)).registers == [0x0000, 0x437A]  # 250.0, words swapped
        assert (await client.write_register(10, 5)).registers == [5]
        assert (await client.write_coil(0, True)).bits[0]
        assert (await client.read_discrete_inputs(0, count=2)).bits[:2] == [True, True]
        await client.write_registers(at["feed_solids"], [0x4170, 0x0000])
        assert dcs.truth()["feed_solids"] == 15.0
        assert (await client.write_registers(at["feed_solids"], [0x7FC0, 0])).exception_code == 3
        assert (await client.write_register(at["feed_solids"], 1)).exception_code == 2  # half a float
        assert (await client.write_register(50, 1)).exception_code == 2
        await client.write_register(at["DCS.REFUSE_WRITES"], 1)
        assert (await client.write_register(10, 6)).exception_code == 4
        await client.write_register(at["DCS.SILENT"], 1)
        client.ctx.comm_params.timeout_connect = 0.2
        with pytest.raises(ModbusIOException):
            await client.read_input_registers(0)
        client.ctx.comm_params.timeout_connect = 20
        await client.write_register(at["DCS.SILENT"], 0)
        assert not (await client.read_input_registers(0)).isError()
