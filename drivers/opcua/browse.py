"""Walks a server's address space for the variables that can be tags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from drivers.opcua.session import Session, allows_writing, plain, value_of
from drivers.opcua.tag import NodeAddress
from drivers.sockets import LinkDownError

MOST_NODES = 100_000
_BATCH = 200
_SKIPPED = (ua.NodeId(ua.ObjectIds.Server), ua.NodeId(ua.ObjectIds.Aliases), ua.NodeId(ua.ObjectIds.Locations))


@dataclass(frozen=True)
class Variable:
    path: tuple[str, ...]  # of browse names
    address: NodeAddress
    value: float | bool | None
    type: str
    writable: bool
    units: str | None


async def find_variables(
    session: Session, start: NodeAddress, search: str, progress: Callable[[int], None]
) -> tuple[list[Variable], bool]:
    """The numbers and booleans whose path or id has ``search`` in it, and whether the walk was complete."""
    root = session.node(start)
    about = [value_of(root, own) for own in (ua.AttributeIds.NodeClass, ua.AttributeIds.BrowseName)] if root else []
    kind, name = map(plain, await session.read(about)) if about else (None, None)
    if root is None or kind is None or name is None:
        raise LinkDownError(f"{session.url} has no node {start}; its namespaces are {', '.join(session.namespaces)}")
    variables = [root] * (kind == ua.NodeClass.Variable)
    paths: dict[ua.NodeId, tuple[str, ...]] = {root: (name.Name,) * len(variables)}
    waiting = [root]
    units: dict[ua.NodeId, ua.NodeId] = {}
    while waiting and len(paths) < MOST_NODES:
        batch, waiting = waiting[:_BATCH], waiting[_BATCH:]
        for parent, references in zip(batch, await _children(session, batch), strict=True):
            for reference in references:
                node = ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)
                if reference.BrowseName.Name == "EngineeringUnits":
                    units[parent] = node
                elif node not in paths and node not in _SKIPPED and not getattr(reference.NodeId, "ServerIndex", 0):
                    paths[node] = (*paths[parent], reference.BrowseName.Name or "")
                    waiting.append(node)
                    variables += [node] * (reference.NodeClass == ua.NodeClass.Variable)
        progress(len(paths))
    wanted = search.casefold()
    variables = [node for node in variables if wanted in f"{'.'.join(paths[node])} {node.Identifier!s}".casefold()]
    described = []
    for first in range(0, len(variables), _BATCH):
        batch = variables[first : first + _BATCH]
        values = await session.read([value_of(node) for node in batch])
        levels = await session.read([value_of(node, ua.AttributeIds.UserAccessLevel) for node in batch])
        with_units = [node for node in batch if node in units]
        names = dict(zip(with_units, await session.read([value_of(units[node]) for node in with_units]), strict=True))
        for node, result, level in zip(batch, values, levels, strict=True):
            if (value := plain(result)) is None or isinstance(value, int | float):
                index = node.NamespaceIndex
                address = NodeAddress(
                    session.namespaces[index] if 0 < index < len(session.namespaces) else index, node.Identifier
                )
                unit = (
                    getattr(getattr(plain(names[node]), "DisplayName", None), "Text", None) if node in names else None
                )
                type_ = result.Value.VariantType.name if result.Value and value is not None else "no value now"
                described.append(Variable(paths[node], address, value, type_, allows_writing(plain(level) or 0), unit))
    return sorted(described, key=lambda variable: variable.path), not waiting


async def _children(session: Session, nodes: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
    def browse(part: Sequence[ua.NodeId]) -> Any:
        descriptions = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=ua.NodeId(ua.ObjectIds.HierarchicalReferences),
                IncludeSubtypes=True,
                NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
                ResultMask=ua.BrowseResultMask.All,
            )
            for node in part
        ]
        return session.client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=descriptions))

    async def whole(result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
        references = list(result.References or ())
        while result.ContinuationPoint and len(references) < MOST_NODES:
            following = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await session.client.uaclient.browse_next(following)
            references += result.References or ()
        return references

    results = await session.in_chunks("browse", browse, nodes)
    children = [await whole(result) for result in results]
    for place, result in enumerate(results):
        if result.StatusCode.name == "BadNoContinuationPoints":  # servers keep few, and the batch used them up
            children[place] = await whole((await browse([nodes[place]]))[0])
    return children
