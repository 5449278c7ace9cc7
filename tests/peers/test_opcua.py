import asyncio
import json
import re
import shlex
import subprocess
import tomllib
from datetime import timedelta

import pytest

from benchmarks.peers import NODE_ENVIRONMENT, SOURCES, node_opcua_server
from drivers.opcua.certificates import make_identity
from drivers.opcua.settings import POLICIES
from runtime.scan.links import Links
from runtime.site.load import load_site
from tests.peers.closed_loop import assert_controls, plant_document
from tests.support.processes import Mill
from tests.support.sites import to_toml

SECRET = "right horse"


@pytest.fixture(scope="module")
def pki(need, tmp_path_factory):
    need("node-opcua")
    return tmp_path_factory.mktemp("pki")


@pytest.fixture(scope="module")
def port(pki):
    with node_opcua_server(pki) as listening:
        yield listening


@pytest.fixture
def write_site(tmp_path):
    def write(ports, tags=(), **link):
        made = plant_document()
        urls = [f"opc.tcp://127.0.0.1:{port}" for port in (ports if isinstance(ports, list) else [ports])]
        keys = {"protocol": "opcua", "url": urls, "security": "none", "timeout": "20s", "warm_up": "0s", **link}
        made["links"] = {"dcs": keys}
        made["tags"] = {name: {"link": "dcs", "address": f"nsu=urn:mill;s={name}"} for name in (*made["tags"], *tags)}
        made["loops"]["unit"]["watchdog"] = "60s"
        (tmp_path / "site.toml").write_text(to_toml(made))
        return tmp_path / "site.toml"

    return write


def pinned(pki):
    return {"server_certificate": str(pki / "server" / "own" / "certs" / "certificate.pem")}


async def test_a_closed_loop_in_plain(port, write_site, no_leaked_tasks):
    await assert_controls(load_site(write_site(port)))


async def test_a_closed_loop_encrypted_and_logged_in(port, pki, write_site, monkeypatch, no_leaked_tasks):
    monkeypatch.setenv("DCS_PASSWORD", SECRET)
    keys = {"security": "Basic256Sha256", "username": "engineer", "password_env": "DCS_PASSWORD", **pinned(pki)}
    await assert_controls(load_site(write_site(port, **keys)))


def test_reads_keep_their_status_and_keep_to_the_servers_limit(cli, port, write_site):
    many = [f"T{n}" for n in range(1000)]
    status, out, err = cli("read", write_site(port, [*many, "failed", "doubtful", "text", "absent"]), "--json")
    tags = json.loads(out)["tags"]
    assert (status, [tags[name]["value"] for name in many]) == (1, [n / 2 for n in range(1000)])
    assert (tags["T1"]["quality"], tags["T1"]["source_time"][:4]) == ("good", "2020")  # steady, and not stale for that
    assert [tags[name]["quality"] for name in ("failed", "doubtful", "text", "absent")] == [
        "bad",
        "uncertain",
        "bad",
        "bad",
    ]
    assert (tags["ACTIVE"]["value"] is False, tags["failed"]["value"]) == (True, None)
    assert "failed has the status BadSensorFailure" in err
    assert "absent cannot be read: the server has no node nsu=urn:mill;s=absent" in err


async def test_writes_take_the_nodes_type_and_each_status_is_checked(port, write_site):
    links = Links(load_site(write_site(port, ["small"])))
    link = links.named["dcs"]
    assert await link.write({"small": -3, "ACTIVE": 0, "u.RSP": 50.5}) is None  # more than the server takes at once
    assert [own.good for own in (await links.read(("small", "u.RSP"), 0)).values()] == [-3, 50.5]
    assert links.tags["small"].nearest(2.7, 0, 2.9) == 2
    assert "cannot hold 2.5" in await link.write({"small": 2.5})
    assert await link.write({"small": 1, "y.PV": 5}) == "y.PV could not be written: the server answered BadNotWritable"
    await links.close()


def test_sessions_are_closed_so_that_a_small_server_never_runs_out(cli, port, write_site):
    assert [cli("read", write_site(port), "y.PV")[0] for _ in range(8)] == [0] * 8


@pytest.mark.parametrize("policy", POLICIES)
def test_a_server_is_refused_until_the_printed_command_trusts_it(cli, port, write_site, policy):
    site = write_site(port, security=policy)
    status, _, err = cli("read", site, "y.PV")
    assert (status, "is not trusted" in err) == (1, True)
    assert cli("trust", site, "dcs", "0" * 64)[0] == 2
    assert cli(*shlex.split(err.partition("run: millpilot")[2]))[0] == 0
    assert cli("read", site, "y.PV")[::2] == (0, "")
    assert (site.parent / "state/pki/own/millpilot.key").stat().st_mode & 0o077 == 0


def test_certificate_log_in_and_the_warning_before_it_expires(cli, port, pki, write_site, tmp_path):
    make_identity(tmp_path / "user.der", tmp_path / "user.key", "urn:user", timedelta(days=20))
    keys = {"security": "Basic256Sha256", "user_certificate": "user.der", "user_private_key": "user.key", **pinned(pki)}
    status, _, err = cli("check", write_site(port, **keys), "--connect")
    assert (status, "user.der expires on" in err) == (0, True)


def test_each_mistake_has_its_own_message_and_none_shows_the_password(cli, port, pki, write_site, tmp_path):
    (tmp_path / "password").write_text("wrong horse\r\n")
    make_identity(tmp_path / "other.der", tmp_path / "other.key", "urn:other")
    secure = {"security": "Basic256Sha256", **pinned(pki)}
    own = {**secure, "certificate": "other.der", "private_key": "other.key"}
    for keys, expected, message in (
        ({**secure, "username": "engineer", "password_file": "password"}, 1, "refused the user name or password"),
        ({**secure, "server_certificate": "other.der"}, 1, "which is not the pinned one"),
        ({**own, "application_uri": "urn:millpilot"}, 2, "its URI is urn:other, not application_uri"),
        ({"username": "engineer", "password_env": "NOT_SET_ANYWHERE"}, 2, "is not set"),
        ({"username": "engineer", "password": "wrong horse"}, 2, "must not be in the site file"),
        ({"url": "opc.tcp://engineer:wrong horse@127.0.0.1"}, 2, "must not hold a user or password"),
    ):
        status, out, err = cli("read", write_site(port, **keys), "y.PV", "--json")
        assert (status, message in err, "horse" in out + err) == (expected, True, False), err


def test_check_finds_a_wrong_namespace_and_a_set_point_that_cannot_be_written(cli, port, write_site):
    site = write_site(port)
    text = site.read_text().replace("nsu=urn:mill;s=y.PV", "ns=1;s=y.PV").replace(";s=u.RSP", ";s=u.SP")
    site.write_text(text.replace("nsu=urn:mill;s=u.REMOTE", "nsu=urn:mil;s=u.REMOTE"))
    status, _, err = cli("check", site, "--connect")
    assert status == 1
    assert 'y.PV may be set up wrong: the server does have "nsu=urn:mill;s=y.PV"' in err
    assert "the server has no namespace urn:mil," in err
    assert "u.RSP is to be written, but the server does not let this user write it" in err


def test_browse_prints_tags_that_can_be_pasted(cli, port, write_site):
    site = write_site(port)
    everything = tomllib.loads(cli("browse", site, "--from", "i=85")[1])["tags"]
    assert {"y.PV", "T999", "failed"} < everything.keys()
    assert not everything.keys() & {"text", "CurrentTime"}
    found = cli("browse", f"opc.tcp://127.0.0.1:{port}", "--security", "none", "--search", "many.t99")[1]
    link = (
        f'links.dcs = {{ protocol = "opcua", url = "opc.tcp://127.0.0.1:{port}", security = "none", timeout = "20s" }}'
    )
    site.write_text(f'format = 1\nstate_dir = "state"\n{link}\n{found}')
    values = [tag["value"] for tag in json.loads(cli("read", site, "--json")[1])["tags"].values()]
    assert values == [49.5, *(n / 2 for n in range(990, 1000))]
    assert "has no node nsu=urn:mil;s=T1" in cli("browse", site, "--from", "nsu=urn:mil;s=T1")[2]
    assert list(tomllib.loads(cli("browse", site, "--from", "nsu=urn:mill;s=T1")[1])["tags"]) == ["T1"]
    assert (cli("browse", site, "--search", "nothing")[0], cli("browse", f"opc.tcp://127.0.0.1:{port}")[0]) == (1, 2)


async def until_good(links, name="T7"):
    async with asyncio.timeout(60):
        while (reading := (await links.read((name,), 0))[name]).good is None:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return reading.value


async def test_restart_failover_and_subscriptions(port, need, tmp_path, write_site, no_leaked_tasks):
    with node_opcua_server(tmp_path / "pki", padding=1) as first:
        links = Links(load_site(write_site(first, ["T7", "small"], subscribe=True, sampling="50ms")))
        pair = Links(load_site(write_site([first, port], ["T7"])))
        assert (await until_good(links), await until_good(pair)) == (3.5, 3.5)
        await links.named["dcs"].write({"small": 9})
        while 9 not in [own.Value.Value for own, _ in links.named["dcs"]._watch._latest.values()]:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        assert await until_good(links, "small") == 9
    assert (await links.read(("T7",), 0))["T7"].link_down
    assert (await until_good(pair), pair.named["dcs"].keeper.session.url) == (3.5, f"opc.tcp://127.0.0.1:{port}")
    await pair.close()
    with node_opcua_server(tmp_path / "pki", first, padding=3, distrust=True):  # so the namespace's index moves
        assert (await until_good(links), await until_good(links, "small")) == (3.5, 0)
        await links.close()
        stranger = Links(load_site(write_site(first, security="Basic256Sha256", **pinned(tmp_path / "pki"))))
        reason = (await stranger.read(("y.PV",), 0))["y.PV"].reason
        await stranger.close()
    assert re.search(r"does not accept Millpilot's certificate.*have it trust .*millpilot\.der", reason)


def test_a_node_opcua_client_drives_the_emulator(need, tmp_path):
    need("node-opcua")
    mill = Mill(tmp_path)
    try:
        mill.emulate("black-liquor", "--opcua", 0)
        command = ["node", SOURCES / "opcua_client.js", f"opc.tcp://127.0.0.1:{mill.dcs.port}", tmp_path / "pki"]
        done = subprocess.run(command, env=NODE_ENVIRONMENT, capture_output=True, text=True, timeout=120, check=False)
    finally:
        mill.close()
    assert done.returncode == 0, done.stdout + done.stderr
    assert json.loads(re.search("RESULT (.*)", done.stdout)[1]) == {
        "writes": ["Good", "Good", "Good", "BadTypeMismatch", "BadNotWritable", "Good"],
        "values": {"PC-2.SP": 260, "PC-2.REMOTE": True, "DI-22": pytest.approx(43.06, abs=0.3)},
        "status": "BadSensorFailure",
    }
