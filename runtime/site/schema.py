"""A whole site, and the top-level keys of its file."""

import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from drivers.link import LinkSettings, Surroundings, Tag
from drivers.problems import Problem
from drivers.settings import Settings
from runtime.loops.settings import LoopSettings
from runtime.site.locate import EMULATED

FORMAT = 1


def _listen(text: object) -> tuple[str, int]:
    host, _, port = str(text).strip().rpartition(":")
    try:
        address = ipaddress.ip_address(host.strip("[]").replace("localhost", "127.0.0.1"))
        if not 0 <= int(port) <= 65535:
            raise ValueError
    except ValueError:
        raise ValueError(f'{text!r} is not an address and port: write one such as "127.0.0.1:8080"') from None
    if not address.is_loopback:
        raise ValueError(f"commands are not encrypted, so they are taken on loopback only: write 127.0.0.1:{port}")
    return str(address), int(port)


class ConsoleSettings(Settings):
    listen: Annotated[tuple[str, int], PlainValidator(_listen)] = ("127.0.0.1", 0)


class TopLevel(Settings):
    """Links, tags and loops are parsed afterwards, each by the model that its protocol or kind owns."""

    name: str | None = None
    state_dir: Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$")] = Field(description='one, such as "state"')
    console: ConsoleSettings = ConsoleSettings()
    links: dict[str, Any] = {}
    tags: dict[str, Any] = {}
    loops: dict[str, Any] = {}


@dataclass(frozen=True)
class Site:
    path: Path
    name: str
    state_dir: Path
    console: ConsoleSettings
    links: Mapping[str, LinkSettings]
    tags: Mapping[str, Tag]
    loops: Mapping[str, LoopSettings]
    warnings: tuple[Problem, ...] = ()

    def tags_on(self, link: str | None) -> dict[str, Tag]:
        return {name: tag for name, tag in self.tags.items() if tag.link == link}

    def emulated(self, ports: Mapping[str, int]) -> "Site":
        """This site with every link pointed at an emulator's port, and with a state and a console of its own."""
        links = {name: link.on_loopback(ports[name]) for name, link in self.links.items()}
        return replace(self, links=links, state_dir=self.state_dir / EMULATED, console=ConsoleSettings())

    @property
    def surroundings(self) -> Surroundings:
        # The guard measures from the read-back, so that must never be a subscription's older value.
        inputs = [mv for loop in self.loops.values() for mv in loop.mv.values()]
        return Surroundings(
            self.path, self.state_dir, frozenset(tag for mv in inputs for tag in (mv.readback, mv.remote) if tag)
        )

    @property
    def written_tags(self) -> frozenset[str]:
        return frozenset(use.tag for loop in self.loops.values() for use in loop.tag_uses() if use.written)
