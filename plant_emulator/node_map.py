"""An emulated DCS's tags and controls laid out as OPC UA nodes."""

from collections.abc import Mapping

from drivers.link import Tag
from drivers.opcua.tag import NodeAddress, OpcUaTag
from plant_emulator.dcs import Dcs

NAMESPACE = "urn:millpilot:emulator"


class NodeMap:
    def __init__(self, dcs: Dcs, tags: Mapping[str, Tag]) -> None:
        self.dcs = dcs
        self.tags = {name: tag for name, tag in tags.items() if isinstance(tag, OpcUaTag) and name in dcs.tags}
        self.controls = {
            name: OpcUaTag.model_construct(
                address=NodeAddress(NAMESPACE, name),
                type="uint16" if own.whole else "float64",
                description=own.description,
            )
            for name, own in dcs.controls.items()
        }
