"""Moves tags from one protocol to another, so that any site or plant can be served over either."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from drivers.link import LinkSettings, Tag
from drivers.modbus.address import Address, Table
from drivers.modbus.settings import ModbusTcpSettings
from drivers.modbus.tag import ModbusTag
from drivers.opcua.settings import OpcUaSettings
from drivers.opcua.tag import NodeAddress, OpcUaTag
from drivers.scaled import ScaledTag
from plant_emulator.node_map import NAMESPACE
from runtime.site.schema import Site

_NEAREST_MODBUS_TYPE = {"int8": "int16", "uint8": "uint16", "int64": "float64", "uint64": "float64"}


def carried_over(site: Site, family: str) -> Site:
    """The site with every link of this ``family``. Its links then need pointing at an emulator."""
    links, tags = dict(site.links), dict(site.tags)
    for name, link in site.links.items():
        if link.family != family:
            links[name] = _link(family, link)
            tags |= as_nodes(site.tags_on(name)) if family == "opcua" else _as_registers(site.tags_on(name))
    return replace(site, links=links, tags=tags)


def as_nodes(tags: Mapping[str, Tag]) -> dict[str, Tag]:
    return {
        name: OpcUaTag.model_construct(**_shared(tag), address=NodeAddress(NAMESPACE, name))
        for name, tag in tags.items()
    }


def _as_registers(tags: Mapping[str, Tag]) -> dict[str, Tag]:
    registers: dict[str, Tag] = {}
    for place, (name, tag) in enumerate(tags.items()):
        keys = _shared(tag)
        keys["type"] = _NEAREST_MODBUS_TYPE.get(keys["type"], keys["type"])
        registers[name] = ModbusTag.model_construct(**keys, address=Address(Table.HOLDING, 4 * place))
    return registers


def _shared(tag: Tag) -> dict[str, Any]:
    return {name: getattr(tag, name) for name in ScaledTag.model_fields}


def _link(family: str, link: LinkSettings) -> LinkSettings:
    if family == "opcua":
        return OpcUaSettings.model_construct(protocol="opcua", url=(), security="none", **link.shared_keys())
    return ModbusTcpSettings.model_construct(protocol="modbus-tcp", host="127.0.0.1", **link.shared_keys())
