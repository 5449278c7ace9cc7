#!/usr/bin/env python3
"""Installs or upgrades Millpilot from the bundle that this script is in. The site and its state are kept."""

# ruff: noqa: E402
import sys

if sys.version_info < (3, 11):  # noqa: UP036 - it runs on whatever the PC has
    sys.exit("This Python is too old: run this with the one in the bundle's name, such as python3.11 for py3.11")
assert sys.platform == "linux", "This script is for Linux: docs/deploy.md has the steps for Windows."

import argparse
import fcntl
import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
import tomllib
from contextlib import suppress
from pathlib import Path

BUNDLE = Path(__file__).resolve().parent
USER, UNIT = "millpilot", "millpilot.service"


class StepError(Exception):
    """The text is a whole message for the user."""


def say(text: str) -> None:
    with suppress(OSError):  # the terminal may have gone
        print(text, flush=True)


def call(*words: object, check: bool = True) -> subprocess.CompletedProcess[str]:
    command = [str(word) for word in words]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", cwd="/", check=False)
    if check and done.returncode:
        raise StepError(f"{(done.stderr or done.stdout).strip()}\n`{' '.join(command)}` failed.".lstrip())
    return done


class Installation:
    def __init__(self, prefix: Path, *, service: bool) -> None:
        self.prefix, self.service = prefix, service
        self.home, self.data = prefix / "opt/millpilot", prefix / "var/lib/millpilot"
        self.site = self.data / "site.toml"
        self.touched = False  # whether the runtime has been stopped, or its release changed

    def release(self, link: str) -> Path | None:
        """The one that is `current`, or `previous`."""
        return (self.home / link).resolve() if (self.home / link).exists() else None

    def install(self) -> None:
        old, new = self.release("current"), self._build()
        self._make_data_folder()
        if new == old:
            self._activate(new)
            say(f"Millpilot {new.name} is installed already. Nothing was restarted.")
            return
        if self.site.exists():
            self._millpilot(new, "check", self.site)
            if self._state_is_too_new(new):
                raise StepError(f"A later release than {new.name} has written the state: use --rollback to go back.")
        if old and self.site.exists():
            # The old one may be past running, such as after an upgrade of Python.
            works = (old / "bin/python").exists() and not self._millpilot(old, "--version", check=False).returncode
            if not works or self._millpilot(old, "check", self.site, check=False).returncode:
                say(f"Warning: {old.name} cannot run the site file as it now is, so it is no way back.")
            self._save_state(old, by=old if works else new)
        self._switch(old, new)
        if self.service or not self._is_running(new):
            for spent in set((self.home / "releases").iterdir()) - {new, old}:
                shutil.rmtree(spent)
                self._backup(spent).unlink(missing_ok=True)

    def roll_back(self) -> None:
        if not ((old := self.release("current")) and (new := self.release("previous"))):
            raise StepError(f"There is no earlier release in {self.home} to go back to.")
        if self.site.exists():
            self._millpilot(new, "check", self.site)
            if self._state_is_too_new(new) and not self._backup(new).exists():
                raise StepError(f"{new.name} cannot open the state as it now is, and {self._backup(new)} is gone.")
            if not self.service and self._is_running(old):
                raise StepError("The runtime is running: stop it first.")
            with suppress(StepError, OSError):  # a broken release is the very one to leave
                self._save_state(old, by=old)
        self._switch(old, new)

    def _switch(self, old: Path | None, new: Path) -> None:
        """If the new release does not come up, the old one is put back."""
        starts = self.service and self.site.exists()
        if old and starts:  # one that a person has stopped stays stopped
            starts = call("systemctl", "is-active", UNIT, check=False).stdout.strip() != "inactive"
        try:
            self._run(new, starts=starts)
        except (StepError, OSError, KeyboardInterrupt) as error:
            told = f"{error}\n{new.name} did not start: `journalctl -u {UNIT}` says why.".lstrip()
            if old is None:
                raise StepError(told) from None
            say(told)
            self._run(old, starts=starts)
            raise StepError(f"{old.name} is back{', and running in Learn-Only' * starts}.") from None
        if old:
            _point(self.home / "previous", old)
        say(f"Millpilot {new.name} is installed{', and running in Learn-Only' * starts}.")
        if not self.site.exists():
            say(f"Put the site file at {self.site}, or `millpilot restore` a backup to there.")
        if old and not self.service:
            say(f"A runtime that is running goes on with {old.name} until it is stopped.")
        if not starts:
            say(f"To run it: {f'systemctl start {UNIT}' if self.service else f'millpilot run {self.site}'}")

    def _run(self, release: Path, *, starts: bool) -> None:
        self.touched = True
        if starts and self.release("current"):
            call("systemctl", "stop", UNIT)
        if self.site.exists() and self._state_is_too_new(release):
            say(f"The state is now in a form that {release.name} cannot open, so it goes back to its backup.")
            say(self._millpilot(release, "restore", self.site, self._backup(release), "--state-only").stdout.strip())
        self._activate(release)
        if starts:
            call("systemctl", "start", UNIT)  # which waits for the ready notice

    def _build(self) -> Path:
        """A release of its own, beside the one that runs."""
        if not (BUNDLE / "bundle.json").exists():
            raise StepError(f"{BUNDLE} is not a bundle: make one with `make bundle`, and run the install.py in it.")
        facts, pins = json.loads((BUNDLE / "bundle.json").read_text()), BUNDLE / "requirements.txt"
        if facts["python"] != (python := f"{sys.version_info.major}.{sys.version_info.minor}"):
            raise StepError(
                f"This bundle is for Python {facts['python']}, not {python}: run that one, or make another."
            )
        digest = hashlib.sha256(pins.read_bytes() + (BUNDLE / UNIT).read_bytes()).hexdigest()
        release = self.home / "releases" / f"{facts['version']}-{digest[:8]}"
        if (release / UNIT).exists():
            return release
        say(f"Unpacking {release.name} ...")
        try:
            call(sys.executable, "-m", "venv", "--clear", "--without-pip", release)
            pip = release / "bin/python", "-I", max(BUNDLE.glob("wheels/pip-*.whl"), default=BUNDLE) / "pip"
            offline = "--no-index", "--no-cache-dir", "--disable-pip-version-check", "--find-links", BUNDLE / "wheels"
            call(*pip, "install", "--quiet", *offline, "--no-deps", "--require-hashes", "--requirement", pins)
            call(*pip, "check")
            shutil.copy(__file__, release)
            call("sync")
            shutil.copy(BUNDLE / UNIT, release)  # last, as it marks the release as whole
        except BaseException:
            shutil.rmtree(release, ignore_errors=True)
            raise
        return release

    def _make_data_folder(self) -> None:
        if self.service and call("id", USER, check=False).returncode:
            serial = [] if call("getent", "group", "dialout", check=False).returncode else ["--groups", "dialout"]
            call("useradd", "--system", "--user-group", *serial, "--home-dir", self.data, "--shell", "/bin/false", USER)
        self.data.mkdir(0o750, parents=True, exist_ok=True)
        if self.service:
            call("chown", "--recursive", "--no-dereference", f"{USER}:", self.data)

    def _activate(self, release: Path) -> None:
        _point(self.home / "current", release)
        _point(self.prefix / "usr/local/bin/millpilot", self.home / "current/bin/millpilot")
        if self.service:
            text = (release / UNIT).read_text()
            text = re.sub(r"/(opt|var/lib|etc)/millpilot", lambda own: str(self.prefix / own[0][1:]), text)
            with suppress(OSError, ValueError, KeyError, TypeError):
                state = (self.data / tomllib.loads(self.site.read_text("utf-8-sig"))["state_dir"]).resolve()
                if not state.is_relative_to(self.data):
                    say(f"state_dir is outside {self.data}: add ReadWritePaths={state} with `systemctl edit {UNIT}`.")
            (unit := self.prefix / "etc/systemd/system" / UNIT).parent.mkdir(parents=True, exist_ok=True)
            unit.with_suffix(".new").write_text(text)
            call("sync")
            unit.with_suffix(".new").replace(unit)
            call("systemctl", "daemon-reload")
            call("systemctl", "enable", UNIT if self.prefix == Path("/") else unit)
        call("sync")

    def _backup(self, release: Path) -> Path:
        return self.data / f"state-of-{release.name}.zip"

    def _save_state(self, release: Path, by: Path) -> None:
        """While that release runs, so that a full disk stops the upgrade and not the mill."""
        (draft := self._backup(release).with_suffix(".new")).unlink(missing_ok=True)
        self._millpilot(by, "backup", self.site, "--out", draft)
        draft.replace(self._backup(release))

    def _state_is_too_new(self, release: Path) -> bool:
        """Between them, these open every file that has a version."""
        exports = (("export", self.site, "--what", what, "--last", "1s") for what in ("audit", "events"))
        looks = *exports, ("user", "list", self.site)
        return any("a newer Millpilot wrote" in self._millpilot(release, *own, check=False).stderr for own in looks)

    def _is_running(self, release: Path) -> bool:
        return self.site.exists() and not self._millpilot(release, "status", self.site, check=False).returncode

    def _millpilot(self, release: Path, *words: object, check: bool = True) -> subprocess.CompletedProcess[str]:
        user = ["runuser", "-u", USER, "--"] if self.service else []
        return call(*user, release / "bin/millpilot", *words, check=check)


def _point(link: Path, target: Path) -> None:
    """In one step, so that a power cut leaves it pointing at one or the other."""
    link.parent.mkdir(parents=True, exist_ok=True)
    (draft := link.with_name(f".{link.name}.new")).unlink(missing_ok=True)
    draft.symlink_to(target)
    draft.replace(link)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rollback", action="store_true", help="go back to the release before this one")
    parser.add_argument("--prefix", metavar="DIR", type=Path, help="install below DIR, with no root, user or service")
    parser.add_argument("--service", action="store_true", help="with --prefix: set up the user and the service too")
    arguments = parser.parse_args()
    here = Installation((arguments.prefix or Path("/")).resolve(), service=arguments.service or not arguments.prefix)
    if not arguments.prefix and os.geteuid():
        sys.exit("Run this with sudo, or add --prefix DIR to install for yourself alone.")
    if not arguments.prefix and Path(sys.base_prefix).parts[1:2] in (("home",), ("root",)):
        sys.exit(f"The service cannot use a Python in {sys.base_prefix}, a home folder: run this with the system's.")
    if here.service and not shutil.which("systemctl"):
        sys.exit("This PC has no systemd: add --prefix DIR, and start `millpilot run` in the PC's own way.")
    if here.service and not re.fullmatch(r"[\w/.+-]+", str(here.prefix), re.ASCII):
        sys.exit(f"{here.prefix} cannot be named in a unit: keep to letters, digits, and . _ + -")
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a lost connection must not leave the runtime stopped
    os.umask(0o022)  # the service's user must be able to read what root installs
    try:
        here.home.mkdir(parents=True, exist_ok=True)
        with (here.home / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            here.roll_back() if arguments.rollback else here.install()
    except BlockingIOError:
        sys.exit("Another install.py is running: wait for it to end.")
    except (StepError, OSError, ValueError) as error:
        sys.exit(str(error) + "\nThe runtime was not touched." * (not here.touched))


if __name__ == "__main__":
    main()
