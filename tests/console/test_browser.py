"""The console in Chromium, against the runtime and the emulator as processes of their own."""

import os
import re
import shutil
import signal
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from runtime.cli.client import Client
from runtime.scan.sink import Actor, Entry
from runtime.store.database import Database
from runtime.store.users import Users
from tests.support.processes import PATIENCE, Mill, wait_for
from tests.support.sites import document, to_toml

PASSWORD = "correct horse"
HOSTILE = '<img src="x" onerror="alert(1)">'
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=PATIENCE * 500)


@pytest.fixture
def page():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        (pytest.fail if os.environ.get("MILLPILOT_REQUIRE_PEERS") else pytest.skip)("chromium is not installed")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=FLAGS)
        made, asked, faults = browser.new_page(viewport={"width": 1400, "height": 900}), [], []
        made.set_default_timeout(PATIENCE * 500)
        made.on("request", lambda request: asked.append(request.url))
        made.on("pageerror", lambda error: faults.append(str(error)))
        made.on("console", lambda message: faults.extend(re.findall(".*Content.Security.Policy.*", message.text)))
        yield made
        browser.close()
    assert faults == []
    assert {re.match(r"\w+://[^:/]*", url)[0] for url in asked} == {"http://127.0.0.1"}


@pytest.fixture
def mill(tmp_path):
    made = Mill(tmp_path)
    site = document(watchdog="10min", blind_for="10h", cv={"y": {"engineer_limits": [15, 30]}})
    site["tags"]["y.PV"]["units"] = "<i>%"
    made.site.write_text(to_toml(site | {"name": HOSTILE}))
    users = Users(tmp_path / "state" / "emulated")
    users.add(HOSTILE, "operator", PASSWORD)
    users.add("guest", "viewer", PASSWORD)
    try:
        made.emulate(made.site, "--speed", 15)
        made.run()
        made.url = Client(made.site, True).console
        yield made
    finally:
        made.close()


def log_in(page, name, password=PASSWORD):
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def request(page, mode):
    button(page, mode).click()
    button(page, f"Request {mode}").click()
    expect(page.locator("#mode")).to_have_text(mode)


def test_an_operator_s_night(page, mill):
    page.goto(mill.url)
    log_in(page, HOSTILE, "a wrong one")
    expect(page.get_by_role("alert")).to_contain_text("password is wrong")
    log_in(page, HOSTILE)
    expect(page.locator(".card")).to_contain_text("Learn-Only")
    page.locator(".card").press("Enter")

    button(page, "Normal").press("Enter")
    page.keyboard.press("Escape")
    assert mill.status()["requested"] == "learn-only"
    request(page, "Normal")
    assert mill.dcs["u.REMOTE"] == 1

    button(page, "y target: 20").click()
    for typed, said in (("99", "outside 15 to 30"), ("2x", "not a number"), ("2,500", "two ways")):
        page.get_by_label("New value").fill(typed)
        page.keyboard.press("Enter")
        expect(page.locator("dialog .problem")).to_contain_text(said)
    assert mill.status()["cv"]["y"]["target"] == 20
    page.get_by_label("New value").fill("24,5")
    page.get_by_label("Comment").fill(HOSTILE)
    page.keyboard.press("Enter")
    expect(button(page, "y target: 24.5")).to_be_focused()
    wait_for(lambda: mill.dcs["y.PV"] > 24.2)
    for line in ("value", "future", "target"):
        expect(page.locator(f"#trends [data-key=y] .line.{line}").first).to_have_attribute("d", re.compile("M.*[LH]"))
    page.locator("#trends [data-key=u] svg").click(position={"x": 600, "y": 30})
    expect(page.locator("#why").get_by_role("button", name="Latest")).to_have_attribute("aria-pressed", "false")

    mill.dcs["y.PV.FAULT"] = 1
    expect(page.locator("#mode")).to_have_text("Predictive-Only (Normal requested)")
    expect(page.locator("tr[data-key=y]")).to_contain_text("Bad reading")
    page.get_by_role("link", name="to acknowledge").click()
    expect(page.get_by_role("table", name="Alarms", exact=True)).to_contain_text("have the instrument checked")
    button(page, "Acknowledge").click()
    expect(page.get_by_role("table", name="Alarms", exact=True)).to_contain_text("Active, acknowledged")
    button(page, "Shelve").click()
    page.locator("dialog").get_by_role("button", name="Shelve").click()
    button(page, "Unshelve").click()
    mill.dcs["y.PV.FAULT"] = 0
    button(page, "Acknowledge all").click()
    expect(page.locator(".summary")).to_have_text("No alarms")

    page.get_by_role("link", name="Journal").click()
    expect(page.get_by_role("row").filter(has_text="set y.target")).to_contain_text(
        f"{HOSTILE}127.0.0.1unitset y.target2024.5{HOSTILE}"
    )
    assert page.locator("img, i").count() == 0

    page.goto(f"{mill.url}#/loops/unit")
    request(page, "Predictive-Only")
    before = mill.dcs["u.SP"]
    mill.set("y.target", 21)
    wait_for(lambda: mill.dcs["u.SP"] < before - 1)
    request(page, "Learn-Only")
    assert mill.dcs["ACTIVE"] == 0

    Client(mill.site, True).command("unit", "steptest", {"steps": {"u": 1}, "duration": 5000, "confirmed": True})
    expect(page.locator("#mode")).to_have_text("Step-Test")
    button(page, "Stop the test").click()
    button(page, "Stop").click()
    expect(page.locator("#mode")).to_have_text("Learn-Only")

    for stop in (signal.SIGSTOP, signal.SIGKILL):  # one never answers, and the other refuses
        mill.runtime.send_signal(stop)
        expect(page.locator("#lost")).to_contain_text("No contact with Millpilot")
        expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
        expect(page.locator("main")).to_have_attribute("inert", "")
        if stop == signal.SIGSTOP:
            mill.runtime.send_signal(signal.SIGCONT)
            expect(page.locator("#lost")).to_be_hidden()


def test_a_viewer_can_change_nothing_and_it_fits_a_tablet(page, mill):
    page.set_viewport_size({"width": 768, "height": 1024})
    page.clock.install()
    page.goto(f"{mill.url}#/loops/unit")
    attempt = """async () => {
        const { csrf } = await (await fetch("api/session")).json();
        const options = { method: "POST", headers: { "X-CSRF-Token": csrf }, body: '{"mode": "normal"}' };
        return (await fetch("api/loops/unit/mode", options)).status;
    }"""
    assert page.evaluate(attempt) == 401
    log_in(page, "guest")
    expect(page.locator(".pairs figure")).to_contain_text("Configured: 2 <i>% per unit")
    expect(button(page, "Normal")).to_be_disabled()
    assert (page.locator("button.entry").count(), page.evaluate(attempt), mill.status()["requested"]) == (
        0,
        403,
        "learn-only",
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 768

    page.route("**/api/status", lambda _: None)
    page.clock.fast_forward(2900)  # of the page's own time
    page.clock.run_for(100)
    assert page.locator("#lost").is_visible()


def test_an_operator_sees_where_a_variable_is_heading_and_switches_one_out(page, mill):
    Client(mill.site, True).command("unit", "set", {"name": "y.rank", "value": 1})
    Client(mill.site, True).command("unit", "set", {"name": "u.high", "value": 52})
    Client(mill.site, True).command("unit", "set", {"name": "y.target", "value": 30})
    page.goto(f"{mill.url}#/loops/unit")
    log_in(page, HOSTILE)
    expect(page.locator('tr[data-key="u"]')).to_contain_text("52.00high limit")
    expect(page.locator('tr[data-key="y"]')).to_contain_text("Target given up")
    expect(page.get_by_text("one unit more room would bring y 2 nearer")).to_be_visible()
    page.get_by_role("switch", name="u in use").click()
    button(page, "Switch out").click()
    expect(page.get_by_role("switch", name="u in use")).to_have_attribute("aria-checked", "false")
    expect(page.locator('tr[data-key="u"]')).to_contain_text("Switched out")


def test_the_demo_says_how_to_log_in_and_its_training_panel_breaks_the_plant(page, tmp_path):
    mill = Mill(tmp_path)
    try:
        mill.start("demo", "-m", "runtime", "demo", "oxygen-stage")
        url, name, password = wait_for(
            lambda: re.search(r"(http\S+) \(log in as (\w+), with the password (\S+)\)", mill.output("demo"))
        ).groups()
        page.goto(f"{url}#/training")
        log_in(page, name, password)
        page.get_by_role("group", name="FI-1.FAULT").get_by_role("button", name="failed").click()
        expect(page.get_by_role("group", name="scripted upsets").get_by_role("button", name="off")).to_have_attribute(
            "aria-pressed", "true"
        )
        page.goto(f"{url}#/loops/oxygen")
        expect(page.get_by_role("table", name="This loop's alarms")).to_contain_text("FI-1")
        expect(page.get_by_role("row").filter(has_text="Retention time")).to_contain_text("min")
    finally:
        mill.close()


def test_the_journal_shows_each_command_once_and_newest_first_though_the_clock_was_set_back(page, mill):
    mill.runtime.kill()
    mill.runtime.wait()
    with closing(Database(mill.folder / "state/emulated/state.db")) as state:
        for number in range(150):
            state.note(1.8e9 + number % 120, Entry(Actor("Åsa", "console", f"#{number}"), "unit", "mode"))
    mill.run()
    page.goto(Client(mill.site, True).console)
    log_in(page, "guest")
    page.get_by_role("link", name="Journal").click()
    comments = page.get_by_role("table", name="Who changed what").get_by_text(re.compile(r"^#\d+$"))
    expect(comments).to_have_text([f"#{number}" for number in range(149, 50, -1)])  # below the log-in
    button(page, "Older").first.click()
    expect(comments).to_have_text([f"#{number}" for number in range(50, -1, -1)])
    expect(button(page, "Older").first).to_be_disabled()
