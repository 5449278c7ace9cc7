"""What came last is known by the order of the records, whatever the dates on them."""

import csv
import io
from contextlib import closing

from runtime.cli.run import opened
from runtime.commissioning.history import latest_test
from runtime.scan.clock import Clock
from runtime.scan.record import Event
from runtime.scan.sink import SCRIPT, Entry
from runtime.scan.step_test import STARTED
from runtime.site.load import build_site
from runtime.store.archive import Archive, audit_trail
from runtime.store.database import Database
from tests.support.recorded import EPOCH, Recorded
from tests.support.sites import document, pid_document

DAY = 86400


def test_the_latest_is_still_the_latest_after_the_clock_is_set_back(tmp_path, cli):
    with Recorded(tmp_path, pid_document()) as bench:
        for target in (21, 22, 23):
            bench.clock.origin -= DAY
            bench.set("y.target", target)
            bench.sink.event("unit", Event("info", STARTED, ""))
            bench.run(2)
    assert [own["new"] for own in audit_trail(bench.state_dir, 0, 1e12, "unit", 2)] == [23, 22]
    exported = cli("export", bench.path, "--what", "audit", "--from", "2001-01-01", "--to", "2099-01-01")[1]
    assert [float(own["new"]) for own in csv.DictReader(io.StringIO(exported))] == [21, 22, 23]
    with Archive.opened(bench.state_dir) as archive:
        told = [own["text"] for own in archive.events(0, 1e12, "unit", 100) if own["name"] == "set"]
        assert told == [f"y.target is set to {new}, from {new - 1}" for new in (23, 22, 21)]
        assert [own.content["number"] for own in archive.latest_records("unit", 3)] == [5, 4, 3]
        assert latest_test(archive, "unit")[0] == EPOCH - 3 * DAY + 4


async def test_a_fast_clock_goes_on_from_a_command_that_a_crash_left_ahead_of_history(tmp_path):
    site, clock = build_site(document(), tmp_path / "site.toml"), Clock(20)
    site.state_dir.mkdir()
    with closing(Database(site.state_dir / "state.db")) as state:
        state.note(ahead := clock.date() + 100 * DAY, Entry(SCRIPT, "unit", "mode", ""))
    async with opened(site, clock, lambda: site, emulated=True):
        assert ahead < clock.date() < ahead + DAY
