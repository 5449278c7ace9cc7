import sqlite3
import threading
from contextlib import closing

import pytest

from drivers.problems import InputError
from runtime.loops.controller import Learned
from runtime.scan.links import Links
from runtime.scan.station import Station
from runtime.site.adjust import Change
from runtime.store.database import Database
from runtime.store.presence import Presence
from runtime.store.sink import StoreSink
from tests.support.sites import document, site_of

PART = Learned("shape", {"gain": 0.1 + 0.2})


def restored(path):
    with closing(Database(path)) as database:
        return database.restored


async def test_a_change_is_on_disk_before_it_is_acknowledged(tmp_path):
    site, sink = site_of(document()), StoreSink(Database(tmp_path / "state.db"))
    await Station(site, Links(site), sink).change("unit", "y.target", 21.5)
    assert restored(tmp_path / "state.db").changes == {"unit": {"y.target": Change(21.5, 20)}}
    await sink.close()


async def test_a_change_that_cannot_be_saved_is_not_made(tmp_path):
    database, site = Database(tmp_path / "state.db"), site_of(document())
    station = Station(site, Links(site), sink := StoreSink(database))
    database._connection.execute("PRAGMA query_only = ON")
    with pytest.raises(OSError, match="cannot be written"):
        await station.change("unit", "y.target", 21.5)
    assert station.status()["loops"]["unit"]["cv"]["y"]["target"] == 20
    assert "check the disk" in station.status()["alarms"][0]
    await sink.close()


async def test_a_slow_disk_holds_nobody_up_and_gets_the_latest_model(tmp_path):
    sink, stuck = StoreSink(Database(tmp_path / "state.db")), threading.Event()
    sink._worker.submit(stuck.wait)
    sink.save_model("unit", {"y.u": Learned("shape", {}), "z.u": PART})
    sink.save_model("unit", {"y.u": PART})
    stuck.set()
    await sink.close()
    assert restored(tmp_path / "state.db").models == {"unit": {"y.u": PART, "z.u": PART}}


async def test_what_no_longer_fits_is_logged_and_kept(tmp_path, logs):
    with closing(Database(path := tmp_path / "state.db")) as database:
        database.save_models({("unit", "y.u"): PART})
        database.save_change("unit", "y.target", Change(25, 19))
        database.save_change("gone", "y.target", Change(25, 19))
    site, sink = site_of(document()), StoreSink(database := Database(path))
    Station(site, Links(site), sink, database.restored)
    await sink.close()
    assert [entry["event"] for entry in logs] == ["set_aside"] * 3
    assert (restored(path).changes, restored(path).models) == ({}, {})
    with closing(sqlite3.connect(path)) as raw:
        assert raw.execute("SELECT count(*) FROM set_aside").fetchone() == (3,)


def test_a_damaged_file_is_kept_and_a_new_one_made(tmp_path):
    (tmp_path / "state.db").write_bytes(b"not a database" * 100)
    assert restored(tmp_path / "state.db").changes == {}
    (kept,) = tmp_path.glob("state.db.damaged-*")
    assert kept.read_bytes() == b"not a database" * 100


def test_a_newer_file_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.db")) as raw:
        raw.execute("PRAGMA user_version = 999")
    before = (tmp_path / "state.db").read_bytes()
    with pytest.raises(InputError, match="a newer Millpilot"):
        Database(tmp_path / "state.db")
    assert (tmp_path / "state.db").read_bytes() == before


def test_one_runtime_to_a_state_dir(tmp_path):
    with Presence(tmp_path, "runtime").claimed():
        assert Presence(tmp_path, "runtime").occupied()
        with pytest.raises(InputError, match="another runtime"), Presence(tmp_path, "runtime").claimed():
            pass
    assert not Presence(tmp_path, "runtime").occupied()


def test_only_the_owner_can_read_the_token(tmp_path):
    presence = Presence(tmp_path, "runtime")
    presence.announce({"token": "secret"})
    assert (presence.facts(), presence.path.stat().st_mode & 0o077) == ({"token": "secret"}, 0)
