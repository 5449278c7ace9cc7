import json

import pytest

from benchmarks.fault_campaign import campaign
from tests.support.sites import document, to_toml


@pytest.mark.parametrize("over", ["modbus", "opcua"])
async def test_a_short_fault_campaign(over):
    outcome = await campaign(over, faults=25, seed=1, patience=0.6)
    assert outcome.violations == []
    assert (outcome.counts["set points"] > 100, outcome.counts["hand_backs"] > 0) == (True, True)
    assert outcome.slowest_scans <= 2


async def test_the_campaign_notices_a_broken_guard(monkeypatch):
    monkeypatch.setattr("runtime.scan.supervisor.guarded_move", lambda wanted, *_: wanted + 5)
    assert any("unsafe write" in text for text in (await campaign("modbus", 4, 1, 0.6)).violations)


def opcua_document():
    made = document(watchdog="30s")
    made["links"]["dcs"] = {
        "protocol": "opcua",
        "url": "opc.tcp://127.0.0.1:1",
        "security": "Basic256Sha256",
        "timeout": "20s",
    }
    made["tags"] = {name: {"link": "dcs", "address": f"ns=4;s={name}"} for name in made["tags"]}
    return made


def rtu_document():
    made = document(watchdog="30s")
    made["links"]["dcs"] = {"protocol": "modbus-rtu", "device": "/dev/does-not-exist", "timeout": "20s"}
    made["tags"]["y.PV"].update(unit=2, address="input:0")
    return made


@pytest.mark.parametrize("make", [opcua_document, rtu_document])
def test_any_site_runs_the_same_over_every_transport(cli, tmp_path, make):
    (tmp_path / "site.toml").write_text(to_toml(make()))
    events = [
        {"at": "0s", "mode": "normal"},
        {"at": "50s", "target": {"y": 24}, "fault": {"u.STUCK": 1}},
        {"at": "52s", "fault": {"u.STUCK": 0, "y.PV.FAULT": 3}},
        {"at": "60s", "fault": {"y.PV.FAULT": 0, "y.PV.DRIFT": 36}},
        {"at": "120s", "fault": {"DCS.RESTART": 3}},
    ]
    scenario = {"format": 1, "site": "site.toml", "plant": "site", "duration": "130s", "events": events}
    (tmp_path / "study.toml").write_text(to_toml(scenario))
    runs = [
        json.loads(cli("simulate", tmp_path / "study.toml", "--over", over, "--json")[1])
        for over in ("memory", "modbus", "opcua")
    ]
    assert runs[0]["results"] == runs[1]["results"] == runs[2]["results"]
    assert runs[0]["results"]["site"]["hand_backs"] == 1
