"""The API, in this process, against an emulated DCS on loopback."""

import asyncio
import datetime
import io
import ipaddress
import json
import ssl
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import aiohttp
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from prometheus_client.parser import text_string_to_metric_families

from plant_emulator.dcs import Dcs
from runtime.cli.run import opened
from runtime.console import access
from runtime.scan.clock import Clock
from runtime.site.load import build_site, load_site
from runtime.store.users import Users
from runtime.studies.rig import Pacer, layouts, serving
from runtime.studies.site_plant import Mismatch, site_installation
from tests.support.sites import document, site_of, to_toml

PASSWORD = "mot de passe é"
COMMANDS = {
    "/api/loops/unit/mode": {"mode": "predictive-only"},
    "/api/loops/unit/set": {"name": "y.target", "value": 21},
    "/api/loops/unit/lab": {"variable": "y", "value": 20, "ago": 1},
    "/api/alarms/acknowledge": {"keys": []},
    "/api/alarms/shelve": {"key": "a", "seconds": 5},
}


@asynccontextmanager
async def running(folder, context=None, **console):
    made = document(watchdog="1h")
    dcs, clock = Dcs(site_installation(site_of(made), Mismatch()), 0), Clock(20)
    async with serving(dcs, layouts(dcs, site_of(made)), Pacer(dcs, clock).catch_up) as ports:
        made["links"]["dcs"]["port"] = ports.links["dcs"]
        site = build_site(made | {"console": console}, folder / "site.toml")
        users = Users(site.state_dir)
        tokens = {role: users.add(role, role, None) for role in ("viewer", "operator", "engineer")}
        users.add("Åsa", "operator", PASSWORD)
        async with (
            opened(site, clock, lambda: load_site(site.path), emulated=False) as (station, url, *_),
            aiohttp.ClientSession(url, cookie_jar=aiohttp.CookieJar(unsafe=True)) as client,
        ):

            async def ask(path, body=None, role=None, headers=None, **more):
                headers = ({"Authorization": f"Bearer {tokens.get(role, role)}"} if role else {}) | (headers or {})
                method = "GET" if body is None and "data" not in more else "POST"
                async with client.request(
                    method, path, json=body, headers=headers, ssl=context or True, **more
                ) as reply:
                    text = await reply.text()
                    return SimpleNamespace(
                        status=reply.status, headers=reply.headers, text=text, json=lambda: json.loads(text)
                    )

            scanning = asyncio.create_task(station.run(clock))
            await until(lambda: station.loops["unit"].scans)
            yield SimpleNamespace(
                ask=ask, station=station, users=users, url=url, scanning=scanning, site=site, tokens=tokens
            )
            scanning.cancel()
            with suppress(asyncio.CancelledError):
                await scanning


async def until(condition):
    async with asyncio.timeout(60):
        while not (await found if asyncio.iscoroutine(found := condition()) else found):  # noqa: ASYNC110
            await asyncio.sleep(0.02)


@pytest.fixture
async def mill(tmp_path):
    async with running(tmp_path) as made:
        yield made


def untouched(mill):
    loop = mill.station.status()["loops"]["unit"]
    return (loop["requested"], loop["cv"]["y"]["target"], loop["mv"]["u"]["move_weight"]) == ("learn-only", 20, 10)


async def test_every_route_is_described_and_closed_without_a_log_in_or_the_role(mill):
    paths = (await mill.ask("/api/openapi.json", role="viewer")).json()["paths"]
    assert {path for path, own in paths.items() if "security" in next(iter(own.values()))} == {
        "/healthz",
        "/api/session",
        "/api/login",
    }
    posts = {path.replace("{loop}", "unit") for path, own in paths.items() if "post" in own}
    assert posts >= COMMANDS.keys()
    for path in (
        path.replace("{loop}", "unit") for path, own in paths.items() if "security" not in next(iter(own.values()))
    ):
        body = COMMANDS.get(path, {}) if path in posts else None
        assert [(await mill.ask(path, body, role)).status for role in (None, "wrong")] == [401, 401], path
        assert (await mill.ask(path, body, "viewer")).status == (403 if path in posts - {"/api/logout"} else 200), path
    assert untouched(mill)


async def test_an_operator_changes_targets_and_an_engineer_tuning_and_both_are_audited(mill):
    for name in ("u.move_weight", "u.max_move", "blind_for", "y.bias"):
        assert (await mill.ask("/api/loops/unit/set", {"name": name, "value": 3}, "operator")).status == 403
    await mill.ask("/api/loops/unit/set", {"name": "u.move_weight", "value": 3, "comment": "<b>\n"}, "engineer")
    answer = await mill.ask("/api/loops/unit/set", {"name": "y.target", "value": 21}, "operator")
    assert answer.json() == {"old": 20, "new": 21, "warnings": []}
    assert (await mill.ask("/api/loops/unit/mode", {"mode": "normal"}, "operator")).json()["requested"] == "normal"
    trail = (await mill.ask("/api/audit", role="viewer")).json()["audit"]
    assert [[*own.values()][1:-1] for own in trail] == [
        ["operator", "127.0.0.1", "unit", "mode", "", "learn-only", "normal", ""],
        ["operator", "127.0.0.1", "unit", "set", "y.target", 20, 21, ""],
        ["engineer", "127.0.0.1", "unit", "set", "u.move_weight", 10, 3, "<b>"],
    ]
    assert (await mill.ask(f"/api/audit?before={trail[0]['id']}&most=1", role="viewer")).json()["audit"] == trail[1:2]
    for before in (0, 2**63, "1;"):
        assert (await mill.ask(f"/api/events?before={before}", role="viewer")).status == 400


async def test_bad_requests_are_refused_with_a_reason(mill):
    bodies = [
        b"",
        b"[]",
        b"{",
        b"[" * 5000,
        b"\xff",
        b'{"name": "y.target", "value": NaN}',
        b'{"name": "\\ud800", "value": 1}',
    ]
    bodies += [json.dumps({"name": "y.target", "value": own}).encode() for own in (True, None, "21", 1e9, [1], 10**400)]
    for body in bodies:
        reply = await mill.ask("/api/loops/unit/set", role="engineer", data=body)
        assert (reply.status, bool(reply.json()["error"])) == (400, True), body
    assert (await mill.ask("/api/loops/unit/set", role="engineer", data=b" " * 20_000)).status == 413
    for path in ("unit/trend?last=nan", "unit/trend?points=1000000", "unit/why?at=x", "other/trend", "unit/trend?x=1"):
        assert (await mill.ask(f"/api/loops/{path}", role="viewer")).status == 400
    assert (await mill.ask("/api/nothing", role="viewer")).status == 404
    assert untouched(mill)


async def test_a_session_needs_its_own_page(mill):
    reply = await mill.ask("/api/login", {"name": " åsa", "password": PASSWORD.replace("é", "e\u0301")})
    assert "HttpOnly" in reply.headers["Set-Cookie"]
    assert "SameSite=Strict" in reply.headers["Set-Cookie"]
    own, (path, body) = {"X-CSRF-Token": reply.json()["csrf"]}, next(iter(COMMANDS.items()))
    foreign = [
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "mill.example"},
    ]
    for headers in ({}, {"X-CSRF-Token": "é"}, *(own | more for more in foreign)):
        assert (await mill.ask(path, body, headers=headers)).status == 403
    for host in ("mill.example", "127.0.0.1.mill.example", "10.1.2.3", "[", ""):
        assert [(await mill.ask(page, headers={"Host": host})).status for page in ("/", "/api/status")] == [403, 403]
    assert untouched(mill)
    assert (await mill.ask(path, body, headers=own | {"Origin": mill.url.rstrip("/")})).status == 200
    cookie = {"Cookie": reply.headers["Set-Cookie"].partition(";")[0]}
    await mill.ask("/api/logout", {}, headers=own)
    assert (await mill.ask("/api/status", headers=cookie)).status == 401


async def test_removing_a_user_ends_their_session_and_token(mill):
    await mill.ask("/api/login", {"name": "Åsa", "password": PASSWORD})
    for name, role in (("Åsa", None), ("viewer", "viewer")):
        assert (await mill.ask("/api/status", role=role)).status == 200
        mill.users.remove(name)

        async def refused(role=role):
            return (await mill.ask("/api/status", role=role)).status == 401

        await until(refused)


async def test_log_ins_are_rate_limited(mill, monkeypatch):
    replies = await asyncio.gather(*(mill.ask("/api/login", {"name": "Åsa", "password": "guess"}) for _ in range(8)))
    assert sorted(own.status for own in replies) == [401] * 5 + [429] * 3
    reply = await mill.ask("/api/login", {"name": "ÅSA", "password": PASSWORD})
    assert (reply.status, 0 < int(reply.headers["Retry-After"]) <= 300) == (429, True)
    others = [(await mill.ask("/api/login", {"name": f"user {own}", "password": ""})).status for own in range(16)]
    assert others == [401] * 15 + [429]
    monkeypatch.setattr(access, "_WINDOW", 0.0)
    assert (await mill.ask("/api/login", {"name": "Åsa", "password": PASSWORD})).status == 200


async def test_metrics_and_health(mill):
    text = (await mill.ask("/metrics", role="viewer")).text
    found = {
        (own.name, *own.labels.values()): own.value
        for family in text_string_to_metric_families(text)
        for own in family.samples
    }
    assert (found["millpilot_loop_mode", "unit", "learn-only"], found["millpilot_link_up", "dcs"]) == (1, 1)
    assert found["millpilot_variable_value", "unit", "y"] == pytest.approx(20, abs=0.5)
    assert (await mill.ask("/healthz")).json() == {"healthy": True}
    mill.scanning.cancel()
    mill.station._roster.clock._origin -= 3600
    assert (await mill.ask("/healthz")).status == 503


async def test_a_past_move_is_explained_from_history_as_it_was_at_the_time(mill):
    await mill.ask("/api/loops/unit/set", {"name": "y.target", "value": 21}, "operator")
    await until(lambda: mill.station.loops["unit"].latest.seen.settings.cv["y"].target == 21)
    then = (await mill.ask("/api/loops/unit/why", role="viewer")).json()
    await mill.ask("/api/loops/unit/set", {"name": "y.target", "value": 19}, "operator")

    async def recorded():
        trend = (await mill.ask("/api/loops/unit/trend?variables=y", role="viewer")).json()
        return trend["series"].get("y.target", {"low": [0]})["low"][-1] == 19 and "u" not in trend["series"]

    await until(recorded)
    later = (await mill.ask(f"/api/loops/unit/why?at={then['time']}", role="viewer")).json()
    assert later["inputs"]["u"]["move"] == pytest.approx(then["inputs"]["u"]["move"], rel=1e-3)
    assert "would have been raised" in later["inputs"]["u"]["sentence"]
    before = (await mill.ask(f"/api/loops/unit/why?at={then['time']}&step=-1", role="viewer")).json()
    assert before["time"] < later["time"] == then["time"]


def make_certificate(tmp_path):
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=mill"),
        datetime.datetime.now(),
    )
    day, address = datetime.timedelta(days=2), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(x509.SubjectAlternativeName([address]), False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (tmp_path / "c.pem").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "k.pem").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(tmp_path / "c.pem")
    return context


async def test_an_engineer_s_reload_takes_up_a_renewed_certificate_and_says_what_must_wait(tmp_path):
    async with running(tmp_path, make_certificate(tmp_path), certificate="c.pem", key="k.pem") as mill:
        mill.site.path.write_text(to_toml(made := {"format": 1, **mill.site.document}))
        renewed = make_certificate(tmp_path)
        replies = [await mill.ask("/api/reload", {}, role) for role in ("operator", "engineer")]
        assert ([own.status for own in replies], replies[1].json()["warnings"]) == ([403, 200], [])
        async with aiohttp.ClientSession() as client, client.get(mill.url, ssl=renewed) as page:
            assert page.status == 200
            mill.site.path.write_text(to_toml(made | {"console": {}}))
            asked = {"headers": {"Authorization": f"Bearer {mill.tokens['engineer']}"}, "ssl": renewed}
            async with client.post(f"{mill.url}api/reload", **asked) as reply:
                assert "until the runtime is restarted" in (await reply.json())["warnings"][0]


async def test_tls(tmp_path):
    async with running(
        tmp_path, make_certificate(tmp_path), certificate="c.pem", key="k.pem", hosts=["Apc.mill"]
    ) as mill:
        reply = await mill.ask("/api/login", {"name": "Åsa", "password": PASSWORD})
        assert (mill.url.startswith("https://"), "Secure" in reply.headers["Set-Cookie"]) == (True, True)
        assert (await mill.ask("/", headers={"Host": "apc.mill:8443"})).status == 200
        facts = json.loads((mill.site.state_dir / "runtime.json").read_text())
        async with aiohttp.request(
            "GET", f"http://127.0.0.1:{facts['port']}/api/status", headers={"Authorization": f"Bearer {facts['token']}"}
        ) as own:
            assert own.status == 200  # so `millpilot mode` needs no certificate


def test_check_finds_a_bad_certificate_and_warns_of_a_waiver(tmp_path, cli):
    (site := tmp_path / "site.toml").write_text(to_toml(document() | {"console": {"certificate": "site.toml"}}))
    assert "not a certificate and its key" in cli("check", site)[2]
    site.write_text(to_toml(document() | {"console": {"listen": "0.0.0.0:8080", "security": "none"}}))
    status, _, said = cli("check", site)
    assert (status, "unencrypted" in said) == (0, True)


def test_the_user_command(tmp_path, cli, monkeypatch):
    (site := tmp_path / "site.toml").write_text(to_toml(document()))

    def add(typed, *words):
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        return cli("user", "add", site, *words)

    assert json.loads(cli("user", "list", site, "--json")[1]) == {"users": []}
    assert [add(typed, "ann")[0] for typed in ("", "short\n", "long enough\r\n", "long enough\n")] == [2, 2, 0, 2]
    assert add("another one\n", "Ann", "--replace", "--role", "operator")[0] == 0
    assert "with the operator role" in add("another two\n", "Ann", "--replace")[1]
    token = add("", "historian", "--token")[1].strip()
    stored = (path := tmp_path / "state" / "users.json").read_text()
    assert ("$argon2id$" in stored, token in stored, "another" in stored, path.stat().st_mode & 0o077) == (
        True,
        False,
        False,
        0,
    )
    assert cli("user", "list", site)[1].split() == ["Ann", "operator", "password", "historian", "viewer", "token"]
    assert [cli("user", "remove", site, "ann")[0] for _ in range(2)] == [0, 2]
    path.write_text(stored[:50])
    assert ("damaged" in add("long enough\n", "bob")[2], path.read_text()) == (True, stored[:50])
