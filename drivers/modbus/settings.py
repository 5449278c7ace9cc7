"""The keys of a Modbus TCP link."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Annotated, Self

from pydantic import Field

from drivers.link import Link, LinkSettings, Tag
from drivers.modbus.connection import Connection
from drivers.modbus.link import ModbusLink
from drivers.modbus.tag import ModbusTag, Order
from drivers.problems import Problem


class ModbusTcpSettings(LinkSettings):
    tag_model = ModbusTag

    host: str = Field(description="the device's name or IP address")
    port: Annotated[int, Field(ge=1, le=65535)] = 502
    unit: Annotated[int, Field(ge=0, le=255)] = 1
    order: Order = "ABCD"
    max_gap: Annotated[int, Field(ge=0, le=2000)] = 16

    def problems(self) -> Iterator[Problem]:
        if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9a-fA-F]*(:[0-9a-fA-F.]*){2,7}(%\w+)?", self.host):
            yield Problem(
                ("host",), f"{self.host!r} is not a host: write a name or IP address, with the port in `port`"
            )

    @property
    def device(self) -> Hashable:
        return self.host.lower().replace("localhost", "127.0.0.1"), self.port, self.unit

    def complete(self, tag: Tag) -> Tag:
        return tag if "order" in tag.model_fields_set else tag.model_copy(update={"order": self.order})

    def on_loopback(self, port: int) -> Self:
        return self.model_copy(update={"host": "127.0.0.1", "port": port})

    def open(self, name: str, tags: Mapping[str, Tag]) -> Link:
        own = {name: tag for name, tag in tags.items() if isinstance(tag, ModbusTag)}
        return ModbusLink(name, Connection(self.host, self.port, self.unit, self.timeout), own, self.max_gap)
