"""An OPC UA tag: a node id, and the node's type once the server has told it."""

import base64
import re
import uuid
from collections.abc import Callable, Hashable
from functools import partial
from typing import Annotated, Literal, NamedTuple
from urllib.parse import unquote

from pydantic import Field, PlainValidator

from drivers.scaled import ScaledTag

# The built-in types 1 to 11 of OPC 10000-6, section 5.1.2.
TYPE_NAMES = ("bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64")
TypeName = Literal[
    "bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
_IDENTIFIERS: dict[str, Callable[[str], int | str | uuid.UUID | bytes]] = {
    "i": int,
    "s": str,
    "g": uuid.UUID,
    "b": partial(base64.b64decode, validate=True),
}
_FORM = re.compile(r"(?:ns=(\d{1,5});\s*|nsu=([^;]+);\s*)?([isgb])=(.+)", re.DOTALL)


class NodeAddress(NamedTuple):
    namespace: int | str  # an index, or a URI
    identifier: int | str | uuid.UUID | bytes

    def __str__(self) -> str:
        namespace, identifier = self
        if isinstance(namespace, str):
            prefix = f"nsu={namespace.replace('%', '%25').replace(';', '%3B')};"
        else:
            prefix = f"ns={namespace};" if namespace else ""
        if isinstance(identifier, bytes):
            return f"{prefix}b={base64.b64encode(identifier).decode()}"
        kind = "i" if isinstance(identifier, int) else "s" if isinstance(identifier, str) else "g"
        return f"{prefix}{kind}={identifier}"


def parse_node(text: object) -> NodeAddress:
    """The text form of OPC 10000-6, sections 5.3.1.10 and 5.3.1.11."""
    match = _FORM.fullmatch(text.strip()) if isinstance(text, str) else None
    try:
        if match is None or int(match[1] or 0) > 65535:
            raise ValueError
        kind, value = match[3], match[4]
        if kind == "i" and not 0 <= int(value) < 2**32:
            raise ValueError
        identifier = _IDENTIFIERS[kind](value)
    except ValueError:
        raise ValueError(
            f'{text!r} is not a node id: write one such as "ns=2;s=FI-22", "ns=2;i=7" or "nsu=urn:mill;s=FI-22"'
        ) from None
    return NodeAddress(unquote(match[2]) if match[2] else int(match[1] or 0), identifier)


class OpcUaTag(ScaledTag):
    address: Annotated[NodeAddress, PlainValidator(parse_node)] = Field(description='one, such as "ns=2;s=FI-22"')
    type: TypeName = "float64"  # until the server says; an emulator serves what is written here

    @property
    def cells(self) -> frozenset[Hashable]:
        return frozenset([self.address])
