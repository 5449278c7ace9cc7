"""Finds a site's running runtime, and asks it things. The standard library only, so that it starts at once."""

import getpass
import http.client
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from drivers.problems import InputError, as_word, suggest
from runtime.cli.outcome import NoError
from runtime.site.locate import EMULATED, named_state_dir
from runtime.store.presence import Presence

_PATIENCE = 15.0  # switching off waits for the link's own time-out
_GREETING_PATIENCE = 3.0


class Client:
    def __init__(self, site: Path, emulated: bool) -> None:
        """Raises NoError if no runtime answers. Nothing is commanded until one has, so no command can arrive late."""
        for self._facts in _announcements(site, emulated):
            with suppress(ConnectionError, http.client.HTTPException, KeyError, TypeError, ValueError):
                code, self.status = self._exchange("GET", "/api/status", None, _GREETING_PATIENCE)
                if code == http.client.OK:
                    return
        if not site.is_file():
            raise InputError(f"{site}: there is no such file: name the site file that the runtime was started with")
        flag = " --emulated" * emulated
        hint = "; add --emulated for the trial that is" if not emulated and any(_announcements(site, True)) else ""
        raise NoError(f"{site}: no runtime is running{hint}; start one with `millpilot run {as_word(site)}{flag}`")

    @property
    def console(self) -> str | None:
        return self._facts.get("console")

    def refresh(self) -> None:
        try:
            code, status = self._exchange("GET", "/api/status", None, _PATIENCE)
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise NoError(f"the runtime no longer answers ({error})") from None
        if code != http.client.OK:
            raise NoError(status["error"])
        self.status = status

    def command(self, loop: str, verb: str, body: dict[str, Any]) -> dict[str, Any]:
        if loop not in self.status["loops"]:
            raise InputError(f'there is no loop "{loop}"; {suggest(loop, self.status["loops"])}')
        return self.post(f"/api/loops/{quote(loop, safe='')}/{verb}", body)

    def insist_on(self, site: Path) -> None:
        """A copy of a site file names the same state_dir, and so finds a runtime that would not read it."""
        if (own := self._facts.get("site")) != str(site.resolve()):
            raise InputError(f"{site}: the runtime runs {own}, and reads no other: put the edits there, and name that")

    def post(self, route: str, body: dict[str, Any], patience: float = _PATIENCE) -> dict[str, Any]:
        try:
            code, answer = self._exchange("POST", route, body, patience)
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise NoError(f"the runtime did not confirm the command ({error}): look at `millpilot status`") from None
        if code != http.client.OK:
            raise (InputError if code == http.client.BAD_REQUEST else NoError)(answer["error"])
        return answer

    def _exchange(self, method: str, route: str, body: object, patience: float) -> tuple[int, dict[str, Any]]:
        facts = self._facts
        connection = http.client.HTTPConnection(facts["host"], facts["port"], timeout=patience)
        try:
            headers = {"Authorization": f"Bearer {facts['token']}", "Content-Type": "application/json"}
            with suppress(OSError, KeyError):
                headers["X-Millpilot-User"] = quote(getpass.getuser())
            connection.request(method, route, None if body is None else json.dumps(body), headers)
            reply = connection.getresponse()
            return reply.status, json.loads(reply.read())
        except TimeoutError:
            raise NoError(f"the runtime (process {facts['pid']}) did not answer within {patience:g} s") from None
        finally:
            connection.close()


def _announcements(site: Path, emulated: bool) -> Iterator[dict[str, Any]]:
    """From the state_dir that the file names; then, as that line may be the one being edited, from any nearby."""
    suffix = EMULATED if emulated else ""
    if (state_dir := named_state_dir(site)) and (facts := Presence(state_dir / suffix, "runtime").facts()):
        yield facts
    home = site.resolve().parent
    for depth in range(3):
        for path in home.glob(str(Path(*["*"] * depth, suffix, "runtime.json"))):
            with suppress(InputError):
                facts = Presence(path.parent, "runtime").facts()
                if facts.get("site") == str(site.resolve()) and facts.get("emulated") == emulated:
                    yield facts
