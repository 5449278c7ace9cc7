import http.client
import json
import random
import signal
import sqlite3
import threading
from contextlib import closing, suppress

import pytest

from runtime.cli.client import Client
from runtime.cli.outcome import NoError
from runtime.scan.modes import Mode
from runtime.store.archive import audit_trail
from runtime.store.presence import Presence
from tests.support.processes import millpilot, wait_for
from tests.support.sites import document, to_toml


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_clears_active_and_leaves_the_set_points(mill, number):
    mill.engage()
    mill.set("y.target", 26)
    wait_for(lambda: mill.dcs["y.PV"] > 25.5)
    mill.runtime.send_signal(number)
    assert mill.runtime.wait(30) == 0
    assert (mill.dcs["ACTIVE"], mill.dcs["u.SP"]) == (0, pytest.approx(53, abs=1))
    events = [json.loads(line)["event"] for line in mill.output("run").splitlines()]
    assert ("started" in events, events[-1]) == (True, "stopped")
    assert millpilot("status", mill.site, "--emulated").returncode == 1


def test_targets_limits_and_the_model_survive_a_kill_and_an_edit_wins(mill):
    for setpoint in (54, 47, 53):
        mill.scans(45)
        mill.dcs["u.LOCAL_SP"] = setpoint
    mill.until(lambda loop: loop["model"]["y"]["u"]["gain"] != 2)
    mill.engage("predictive-only")  # which freezes the model
    model = mill.scans(2)["model"]["y"]["u"]
    mill.set("u.high", 70)
    mill.set("y.target", 27.5)
    mill.runtime.kill()
    mill.runtime.wait()
    assert (millpilot("status", mill.site, "--emulated").returncode, mill.dcs["ACTIVE"]) == (1, 1)
    mill.run()
    loop = mill.status()
    assert (loop["requested"], loop["mode"], mill.dcs["ACTIVE"]) == ("learn-only", "learn-only", 0)
    assert (loop["cv"]["y"]["target"], loop["mv"]["u"]["high"], loop["model"]["y"]["u"]["gain"]) == (
        27.5,
        70,
        model["gain"],
    )
    mill.runtime.kill()
    mill.runtime.wait()
    mill.site.write_text(
        mill.site.read_text().replace("target = 20", "target = 21").replace('tau = "5s"', 'tau = "6s"')
    )
    mill.run()
    loop = mill.status()
    assert (loop["cv"]["y"]["target"], loop["mv"]["u"]["high"], loop["model"]["y"]["u"]["gain"]) == (21, 70, 2)
    wait_for(lambda: mill.output("run").count('"event": "set_aside"') == 2)


def test_the_commands_reach_a_trial_only_with_emulated(mill):
    def command(*words):
        done = millpilot(words[0], mill.site, *words[1:], "--emulated")
        return done.returncode, done.stdout + done.stderr

    assert json.loads(command("read", "u.SP", "ACTIVE", "--json")[1])["tags"] == {
        "u.SP": {"value": 50, "quality": "good", "reason": None, "units": None},
        "ACTIVE": {"value": False, "quality": "good", "reason": None, "units": None},
    }
    assert command("check", "--connect")[0] == 0
    assert command("set", "unit.y.target", "-5e0") == (0, "unit.y.target is now -5e0 (it was 20)\n")
    assert command("set", "unit.y.target", "5000")[0] == command("mode", "nuit", "normal")[0] == 2
    assert "unit: LEARN-ONLY" in command("status")[1]
    status, message = command("run")
    assert (status, "another runtime is using this state_dir" in message) == (2, True)
    live = millpilot("mode", mill.site, "unit", "normal")
    assert (live.returncode, "add --emulated" in live.stderr) == (1, True)
    assert not (mill.folder / "state" / "state.db").exists()
    mill.dcs["y.PV.FAULT"] = 1
    assert command("read")[0] == 1


def test_a_half_edited_file_stops_nobody_from_switching_off(mill):
    whole = mill.site.read_text()
    for broken in (whole + "[[[", whole.replace('"state"', '"sta'), ""):
        mill.engage("predictive-only")
        mill.site.write_text(broken)
        done = millpilot("mode", mill.site, "unit", "learn-only", "--emulated", python=["-X", "importtime"])
        assert (done.returncode, mill.dcs["ACTIVE"]) == (0, 0)
        assert not [name for name in ("numpy", "scipy", "pydantic", "pymodbus", "aiohttp") if name in done.stderr]


def test_the_api_needs_the_token_and_refuses_nonsense(mill):
    facts = Presence(mill.folder / "state" / "emulated", "runtime").facts()

    def post(body, token=facts["token"]):
        with closing(http.client.HTTPConnection("127.0.0.1", facts["port"], timeout=60)) as connection:
            connection.request("POST", "/api/loops/unit/mode", body, {"Authorization": f"Bearer {token}"})
            return connection.getresponse().status

    assert [post('{"mode": "normal"}', token) for token in ("", "wrong")] == [401, 401]
    assert [post(body) for body in ("", "[]", '{"mode": []}', '{"mode": "fast"}', " " * 20_000)] == [400] * 4 + [413]
    assert mill.status()["requested"] == "learn-only"


def test_the_link_comes_back_when_the_emulator_does(mill):
    mill.emulator.terminate()
    assert mill.emulator.wait(30) == 0
    mill.until(lambda loop: "link dcs is down" in "".join(loop["reasons"]))
    assert "no emulator is running" in millpilot("read", mill.site, "--emulated").stderr
    mill.emulate(mill.site, "--speed", 20)
    mill.until(reasons=[], ready=True)


def test_the_evaporator_is_held_through_a_disturbance(empty_mill):
    mill = empty_mill
    assert millpilot("init", mill.folder).returncode == 0
    mill.site.write_text(mill.site.read_text().replace('watchdog = "90s"', 'watchdog = "1h"'))
    mill.loop = "evaporator"
    mill.emulate(mill.site, "--plant", "black-liquor", "--speed", 600)
    mill.dcs["DCS.WATCHDOG"] = 3600
    mill.run()
    mill.engage()
    mill.dcs["cooling_water_temperature"] = 23
    mill.set("flow.target", 45)
    mill.scans(160)
    assert (mill.dcs["DI-22"], mill.dcs["FI-22"]) == (pytest.approx(43.06, abs=0.2), pytest.approx(45, abs=0.6))
    assert (mill.dcs["PC-2.SP"] > 270, mill.status()["mode"]) == (True, "normal")


def test_a_built_in_plant_fits_its_site_file(empty_mill):
    mill = empty_mill
    millpilot("init", mill.folder, "--from", "black-liquor")
    mill.emulate("black-liquor", "--modbus", 0)
    mill.site.write_text(mill.site.read_text().replace("5020", str(mill.dcs.port)))
    tags = json.loads(millpilot("read", mill.site, "--json").stdout)["tags"]
    values = [tags[name]["value"] for name in ("DI-22", "DI-16", "PC-2.SP", "FC-16.SP", "FI-22")]
    assert values == pytest.approx([43.06, 13.3, 250, 140.028, 43.25], rel=0.02)
    taken = millpilot("emulate", "black-liquor", "--modbus", mill.dcs.port)
    assert (taken.returncode, f"port {mill.dcs.port}" in taken.stderr) == (2, True)


def test_the_demo_reaches_normal_and_stops_by_itself():
    done = millpilot("demo", "--for", "2h", "--speed", 400)
    assert (done.returncode, done.stderr) == (0, "")
    story = ["is in learn-only", "ready for Normal", "learn-only -> normal", "plant: feed_solids", "is in normal"]
    places = [done.stdout.rindex(words) for words in story]
    assert places == sorted(places)


def test_a_secured_opcua_site_is_tried_against_the_emulator_through_a_restart(empty_mill):
    mill, made = empty_mill, document(watchdog="100s", accuracy_window="5s", request_tag="REQUEST", mode_tag="MODE")
    made["links"]["dcs"] = {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:1", "security": "Basic256Sha256"}
    names = [*made["tags"], "REQUEST", "MODE", "TARGET"]
    made["tags"] = {name: {"link": "dcs", "address": f"nsu=urn:mill;s={name}"} for name in names}
    made["loops"]["unit"]["cv"]["y"]["target_tag"] = "TARGET"
    mill.site.write_text(to_toml(made))
    mill.emulate(mill.site, "--speed", 10)
    mill.run()
    mill.until(ready=True)
    mill.dcs["REQUEST.VALUE"] = 1
    mill.dcs["TARGET.VALUE"] = 24
    mill.until(lambda loop: abs(loop["cv"]["y"]["value"] - 24) < 0.1, mode="normal")
    assert json.loads(millpilot("read", mill.site, "MODE", "--emulated", "--json").stdout)["tags"]["MODE"]["value"] == 1
    mill.dcs["DCS.RESTART"] = 10
    mill.until(requested="learn-only")
    mill.until(lambda loop: loop["cv"]["y"]["quality"] == "good")
    assert mill.scans(20)["requested"] == "learn-only"
    mill.runtime.terminate()
    assert mill.runtime.wait(30) == 0
    assert all(json.loads(line) for line in mill.output("run").splitlines())


def test_a_lab_result_sets_a_bias_that_survives_a_restart(mill):
    mill.scans(5)
    done = millpilot("lab", mill.site, "unit.y", 21, "--ago", "1s", "--emulated")
    assert (done.returncode, "unit.y.bias is now +0." in done.stdout) == (0, True)
    refused = millpilot("lab", mill.site, "unit.u", 21, "--ago", "1s", "--emulated")
    assert (refused.returncode, "measures no variable" in refused.stderr) == (2, True)
    mill.runtime.kill()
    mill.runtime.wait()
    mill.run()
    assert mill.status()["cv"]["y"]["bias"] == pytest.approx(0.5, abs=0.1)


def test_after_a_kill_at_any_moment_every_acknowledged_command_is_there(mill):
    chance, state, acknowledged = random.Random(0), mill.folder / "state" / "emulated", []
    for _ in range(4):
        client, killer = Client(mill.site, True), threading.Timer(chance.uniform(0.3, 1.2), mill.runtime.kill)
        killer.start()
        with suppress(NoError):
            while True:
                comment, target = f"{chance.random()}", round(chance.uniform(19, 21), 3)
                client.command("unit", "set", {"name": "y.target", "value": target, "comment": comment})
                acknowledged.append(comment)
                client.command("unit", "mode", {"mode": chance.choice(list(Mode)[:3]), "comment": f"{comment}m"})
                acknowledged.append(f"{comment}m")
        killer.join()
        mill.runtime.wait()
        trail = audit_trail(state, 0, 1e12, "unit")
        assert set(acknowledged) <= {own["comment"] for own in trail}
        assert (dates := [own["time"] for own in trail]) == sorted(dates)
        with closing(sqlite3.connect(state / "history.db")) as history:
            assert history.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        mill.run()
        assert mill.status()["cv"]["y"]["target"] == [20, *(own["new"] for own in trail if own["action"] == "set")][-1]
    assert acknowledged
    mill.engage()
    mill.scans(30)
    mill.runtime.terminate()
    mill.runtime.wait()
    replayed = millpilot("replay", mill.site, "--emulated")
    assert (replayed.returncode, "all the same" in replayed.stdout) == (0, True)
