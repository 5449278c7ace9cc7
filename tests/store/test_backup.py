"""`backup`, `restore` and `support`."""

import json
import os
import sqlite3
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from drivers.opcua.certificates import own_identity
from runtime.scan.sink import Actor
from runtime.store.archive import audit_trail
from runtime.store.database import Database
from runtime.store.presence import Presence
from runtime.store.users import Users
from tests.support.processes import wait_for
from tests.support.recorded import Recorded
from tests.support.sites import pid_document

OPC = {"protocol": "opcua", "url": "opc.tcp://127.0.0.1:1", "security": "Basic256Sha256", "username": "apc"}


def site_document():
    made = pid_document()
    made["links"] |= {"a": {**OPC, "password_file": "keys/a.txt"}, "b": {**OPC, "password_env": "B_WORD"}}
    return made


@pytest.fixture
def mill(tmp_path):
    (tmp_path / "mill/keys").mkdir(parents=True)
    (tmp_path / "mill/keys/a.txt").write_text("planted-in-a-file\n")
    with Recorded(tmp_path / "mill", site_document()) as bench:
        bench.engage().set("y.target", 24)
        bench.run(5)
        bench.token = Users(bench.state_dir).add("historian", "viewer", None)
    return bench


@pytest.fixture
def backup(mill, cli, tmp_path):
    assert cli("backup", mill.path, "--out", tmp_path / "backup.zip")[0] == 0
    return tmp_path / "backup.zip"


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def target_in(path):
    with closing(Database(path)) as state:
        return state.restored.changes["unit"]["y.target"].value


def test_a_backup_taken_while_running_is_of_one_moment(tmp_path, cli):
    with Recorded(tmp_path, pid_document()) as bench:
        bench.engage().set("y.target", 20)
        stop, written, at_least = threading.Event(), [], []

        def work():
            while not stop.is_set():
                bench.set("y.target", 20 + bench.runner.scans % 50 / 10)
                bench.run(3)
                written.append(bench.runner.scans)

        with ThreadPoolExecutor(1) as pool:
            working = pool.submit(work)
            try:
                for number in range(3):
                    wait_for(lambda: working.done() or written[-1:] > at_least[-1:])  # more scans are on the disk
                    at_least.append(written[-1])
                    assert cli("backup", bench.path, "--out", tmp_path / f"{number}.zip")[0] == 0
            finally:
                stop.set()
                working.result()
    assert bench.state.mode == "normal"
    for number, scans in enumerate(at_least):
        site = tmp_path / f"pc{number}" / "mill.toml"
        assert cli("restore", site, tmp_path / f"{number}.zip")[0] == 0
        latest = audit_trail(site.parent / "state", 0, 1e12, "unit", 1)[0]
        assert latest["new"] == target_in(site.parent / "state/state.db")
        status, output, errors = cli("replay", site, "--json")
        assert status == 0, output + errors
        assert json.loads(output)["loops"]["unit"]["scans"] >= scans


def test_a_new_pc_gets_everything_and_an_old_one_loses_nothing(mill, cli, tmp_path):
    own_identity(mill.state_dir, None)
    backup = tmp_path / "backup.zip"
    assert cli("backup", mill.path, "--out", backup)[0] == 0
    assert (backup.stat().st_mode & 0o777, cli("backup", mill.path, "--out", backup)[0]) == (0o600, 2)
    assert cli("restore", tmp_path / "new/site.toml", backup)[0] == 0
    was, new = contents(mill.path.parent), contents(tmp_path / "new")
    assert (new.keys(), {name for name in was if was[name] != new[name]} <= {"state/state.db", "state/history.db"}) == (
        was.keys(),
        True,
    )
    with Recorded(mill.path.parent, site_document() | {"name": "Later"}) as later:
        later.set("y.target", 26)
    before = contents(mill.path.parent)
    assert cli("restore", mill.path, backup, "--state-only")[0] == 0
    assert ("Later" in mill.path.read_text(), target_in(mill.state_dir / "state.db")) == (True, 24)
    assert cli("restore", mill.path, backup)[0] == 0
    assert ("Later" in mill.path.read_text(), {*before.values()} <= {*contents(mill.path.parent).values()}) == (
        False,
        True,
    )


def test_a_half_edited_site_is_saved_and_history_can_be_left_out(mill, cli, tmp_path):
    mill.path.write_text(mill.path.read_text() + "[[[")
    (mill.state_dir / "history.db").write_bytes(b"rubbish" * 1000)
    status, _, errors = cli("backup", mill.path, "--out", out := tmp_path / "backup.zip")
    assert (status, "add --no-history" in errors, out.exists()) == (2, True, False)
    status, _, errors = cli("backup", mill.path, "--out", out, "--no-history")
    assert (status, "has mistakes" in errors, cli("restore", mill.path, out)[0]) == (0, True, 0)
    assert (mill.state_dir / "history.db").read_bytes().startswith(b"rubbish")


def rewritten(path, changes, *, listed=True):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    files |= {name: change(files.get(name)) for name, change in changes.items()}
    if listed and "backup.json" not in changes:
        names = [name for name in files if name != "backup.json"]
        files["backup.json"] = json.dumps(json.loads(files["backup.json"]) | {"files": names})
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)


def flipped(data):
    return (
        data[: len(data) // 3]
        + bytes(byte ^ 0xFF for byte in data[len(data) // 3 :][:20])
        + data[len(data) // 3 + 20 :]
    )


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "damaged, or no backup"),
        (lambda path: path.write_bytes(flipped(path.read_bytes())), "damaged"),
        (lambda path: path.unlink(), "No such file"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "not a Millpilot backup"),
        (lambda path: rewritten(path, {"site/more": lambda _: b""}, listed=False), "not those that it lists"),
        ({"backup.json": lambda _: b"[]"}, "damaged"),
        ({"backup.json": lambda old: old.replace(b'"format": 1', b'"format": 2')}, "a newer Millpilot"),
        ({"backup.json": lambda old: old.replace(b"false", b"true")}, "add --emulated"),
        ({"state/state.db": lambda old: old[:60] + b"\0\0\0\x63" + old[64:]}, "state.db: a newer Millpilot"),
        ({"state/history.db": lambda old: old[:5000]}, "history.db is damaged"),
        ({"state/users.json": lambda _: b"{"}, "users.json: it is damaged"),
        ({"state/runtime.json": lambda _: b"{}"}, "which no backup does"),
        ({"site/../../escaped": lambda _: b""}, "which no backup does"),
        ({"state/pki/..\\escaped": lambda _: b""}, "which no backup does"),
        ({"site/unnamed.sh": lambda _: b""}, "has no place here"),
        ({"site.toml": lambda old: old.replace(b'"state"', b'"../escaped"')}, "state_dir is outside"),
    ],
)
def test_a_bad_archive_is_refused_and_nothing_is_touched(mill, backup, cli, tmp_path, spoil, why):
    rewritten(backup, spoil) if isinstance(spoil, dict) else spoil(backup)
    before = contents(tmp_path)
    status, _, errors = cli("restore", mill.path, backup)
    assert (status, why in errors, contents(tmp_path) == before) == (2, True, True), errors


def test_a_running_site_is_refused_and_a_failure_half_way_is_undone(mill, backup, cli, monkeypatch):
    before, rename = contents(mill.path.parent), Path.rename
    with Presence(mill.state_dir, "runtime").claimed():
        assert "stop it first" in cli("restore", mill.path, backup)[2]

    def failing(source, target):
        if source.name == "state.db" and ".millpilot-" in str(source):
            raise OSError(5, "Input/output error")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    assert ("nothing was restored" in cli("restore", mill.path, backup)[2], contents(mill.path.parent)) == (
        True,
        before,
    )


def test_the_mill_s_backup_can_be_tried_without_touching_the_mill(mill, backup, cli):
    mill.path.write_text(mill.path.read_text() + "# edited\n")
    before = contents(mill.path.parent)
    assert cli("restore", mill.path, backup, "--emulated")[0] == 0
    assert (before.items() <= contents(mill.path.parent).items(), target_in(mill.state_dir / "emulated/state.db")) == (
        True,
        24,
    )


@pytest.mark.parametrize(
    "typed",
    [
        "# the log-in is planted-in-a-comment",
        'console = { password = "planted-key", key = "-----BEGIN planted-pem", hosts = ["u:planted-url@pc"] }',
        "password = planted-unquoted",
    ],
)
def test_a_support_bundle_holds_no_secret(mill, cli, tmp_path, monkeypatch, typed):
    monkeypatch.setenv("B_WORD", "planted-in-the-environment")
    with Recorded(mill.path.parent, site_document()) as bench:
        bench.finish(bench.station.change("unit", "y.target", 23, Actor("me", "here", "it is planted-in-the-trail")))
        bench.run(2)
    key = own_identity(mill.state_dir, None).path.with_suffix(".key").read_text().splitlines()[5]
    Users(mill.state_dir).add("me", "engineer", "planted-as-an-account")
    Presence(mill.state_dir, "runtime").announce({"token": "planted-token"})
    hashes = [user.password or user.token for user in Users(mill.state_dir).read().values()]
    mill.path.write_text(f"{mill.path.read_text()}{typed}\n")
    out = tmp_path / "support.zip"
    assert cli("support", mill.path, "--out", out)[0] == 0
    with zipfile.ZipFile(out) as archive:
        archive.extractall(tmp_path / "opened")
    found = contents(tmp_path / "opened")
    everything = b"".join(found.values())
    assert [own for own in ("planted", key, mill.token, *hashes) if own.encode() in everything] == []
    assert (target_in(tmp_path / "opened/state/state.db"), "site.toml" in found) == (23, "unquoted" not in typed)
    with closing(sqlite3.connect(tmp_path / "opened/state/history.db")) as history:
        assert history.execute("SELECT count(*) FROM scans").fetchone() == (mill.runner.scans + 2,)
    if "comment" in typed:
        assert cli("replay", tmp_path / "opened/site.toml")[0] == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_what_root_restores_belongs_to_the_folder_s_owner(mill, backup, cli, tmp_path):
    (home := tmp_path / "home").mkdir()
    os.chown(home, 1234, 1234)
    assert cli("restore", home / "site.toml", backup)[0] == 0
    own_identity(home / "state", None)
    Users(home / "state").remove("historian")
    assert {path.stat().st_uid for path in home.rglob("*")} == {1234}
