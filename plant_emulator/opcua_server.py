"""Serves an emulated DCS's tags and controls over OPC UA, on loopback, with no security."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Any

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from drivers.opcua.tag import TYPE_NAMES, OpcUaTag
from plant_emulator.dcs import Dcs
from plant_emulator.instruments import Transmitter
from plant_emulator.node_map import NodeMap

logging.getLogger("asyncua").setLevel(logging.CRITICAL)

_REFRESH = 0.1  # real seconds, for subscribers
_STATUSES = {Transmitter.BAD_STATUS: "BadSensorFailure", Transmitter.UNCERTAIN_STATUS: "UncertainSensorNotAccurate"}


@asynccontextmanager
async def serve_opcua(nodes: NodeMap, public_port: int, catch_up: Callable[[], None]) -> AsyncIterator[int]:
    """Yields the port that it listens on. It tells clients that it is at ``public_port``."""
    server = Server()
    await server.init()
    server.set_server_name("Millpilot emulator")
    server.set_endpoint(f"opc.tcp://127.0.0.1:{public_port}")
    server.socket_address = "127.0.0.1", 0
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = _Space(server, nodes.dcs, catch_up)
    await space.add("Tags", nodes.tags, lambda name: name in nodes.dcs.writable)
    await space.add("Controls", nodes.controls, lambda name: nodes.dcs.controls[name].settable)
    server.subscribe_server_callback(CallbackType.PreRead, space.before_read)
    server.iserver.attribute_service.write = space.write
    async with server:
        refreshing = asyncio.create_task(space.keep_fresh())
        try:
            yield server.bserver.port
        finally:
            refreshing.cancel()
            await asyncio.wait([refreshing])


class _Space:
    def __init__(self, server: Any, dcs: Dcs, catch_up: Callable[[], None]) -> None:
        self._server, self._dcs, self._catch_up = server, dcs, catch_up
        self._nodes: dict[Any, tuple[str, OpcUaTag, bool, bool]] = {}  # the name, the tag, is a control, is writable
        self._shown: dict[Any, object] = {}
        self._own_write = server.iserver.attribute_service.write
        self._store = server.iserver.aspace.write_attribute_value

    async def add(self, folder_name: str, tags: Mapping[str, OpcUaTag], writable: Callable[[str], bool]) -> None:
        server = self._server
        folder = await server.nodes.objects.add_folder(ua.NodeId(f"millpilot:{folder_name}", 1), f"1:{folder_name}")
        for name, tag in tags.items():
            namespace = tag.address.namespace
            if isinstance(namespace, str):
                namespace = await server.register_namespace(namespace)
            while (count := len(await server.get_namespace_array())) <= namespace:
                await server.register_namespace(f"urn:millpilot:namespace-{count}")
            if (node_id := ua.NodeId(tag.address.identifier, namespace)) not in server.iserver.aspace:
                node = await folder.add_variable(node_id, ua.QualifiedName(name, namespace), _variant(tag, 0.0))
                await node.set_writable(writable(name))
                self._nodes[node_id] = name, tag, folder_name == "Controls", writable(name)
        await self._refresh(self._nodes)

    async def before_read(self, event: Any, _: object) -> None:
        self._catch_up()
        await self._refresh(wanted.NodeId for wanted in event.request_params.NodesToRead)

    async def keep_fresh(self) -> None:
        while True:
            await asyncio.sleep(_REFRESH)
            await self._refresh(self._nodes)

    async def write(self, parameters: Any, user: Any) -> list[Any]:
        if user is self._server.iserver.isession.user:  # the server keeping its own status
            return list(await self._own_write(parameters, user))
        self._catch_up()
        return [await self._write(wanted) for wanted in parameters.NodesToWrite]

    async def _write(self, wanted: Any) -> Any:
        dcs, variant = self._dcs, wanted.Value.Value
        if wanted.NodeId not in self._nodes:
            return _status("BadNotWritable" if wanted.NodeId in self._server.iserver.aspace else "BadNodeIdUnknown")
        name, tag, is_control, writable = self._nodes[wanted.NodeId]
        if not writable or wanted.AttributeId != ua.AttributeIds.Value:
            return _status("BadNotWritable")
        if variant is None or variant.VariantType != _variant(tag, 0.0).VariantType or variant.is_array:
            return _status("BadTypeMismatch")
        value = variant.Value * tag.scale + tag.offset
        if not dcs.controls[name].accepts(value) if is_control else dcs.refusing:
            return _status("BadOutOfRange" if is_control else "BadDeviceFailure")
        (dcs.operate if is_control else dcs.write)(name, value)
        return _status("Good")

    async def _refresh(self, node_ids: Any) -> None:
        dcs = self._dcs
        for node_id in node_ids:
            if node_id in self._nodes:
                name, tag, is_control, _ = self._nodes[node_id]
                value = dcs.controls[name].get() if is_control else dcs.tags[name]
                status = "Good" if is_control else _STATUSES.get(dcs.fault(name), "Good")
                if self._shown.get(node_id) != (value, status):
                    self._shown[node_id] = value, status
                    result = ua.DataValue(_variant(tag, value), _status(status), SourceTimestamp=datetime.now(UTC))
                    await self._store(node_id, ua.AttributeIds.Value, result)


def _variant(tag: OpcUaTag, value: float) -> Any:
    return ua.Variant(bool(value) if tag.is_flag else tag.raw(value), ua.VariantType(TYPE_NAMES.index(tag.type) + 1))


def _status(name: str) -> Any:
    return ua.StatusCode(getattr(ua.StatusCodes, name))
