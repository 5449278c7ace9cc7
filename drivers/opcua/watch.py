"""A subscription, whose values are used only while the server keeps showing that it is alive."""

import math
import time
from collections.abc import Iterable, Mapping
from typing import Any

from asyncua import ua

from drivers.opcua.session import Session

_LONGEST_QUIET = 5.0  # seconds; a keep-alive vouches for the subscription, and not for each item in it
_KEEP_ALIVE = 1.0  # seconds between the server's signs of life, or the sampling period if that is longer


class Watch:
    def __init__(self) -> None:
        self._latest: dict[ua.NodeId, tuple[ua.DataValue, float]] = {}
        self._subscription: Any = None
        self._patience = 0.0

    async def start(self, session: Session, nodes: Iterable[ua.NodeId], sampling: float) -> None:
        """A node that cannot be watched gets no values, and so is read as usual."""
        beats = math.ceil(_KEEP_ALIVE / sampling)
        self._patience = 2.5 * beats * sampling
        parameters = ua.CreateSubscriptionParameters(1000 * sampling, 30 * beats, beats, 0, True, 0)
        self._subscription = subscription = await session.client.create_subscription(parameters, self)

        async def watch(part: Iterable[ua.NodeId]) -> Any:
            wanted = [session.client.get_node(node) for node in part]
            return await subscription.subscribe_data_change(wanted, queuesize=1, sampling_interval=1000 * sampling)

        await session.in_chunks("watch", watch, list(dict.fromkeys(nodes)))

    def current(self, nodes: Mapping[str, ua.NodeId]) -> dict[str, ua.DataValue]:
        """The values that need no polling, by name."""
        now, heard = time.monotonic(), self._subscription and self._subscription.last_publish_at
        if not heard or now - heard > self._patience:
            return {}
        latest = ((name, self._latest.get(node)) for name, node in nodes.items())
        return {name: own[0] for name, own in latest if own and now - own[1] < _LONGEST_QUIET}

    def confirm(self, polled: Mapping[ua.NodeId, ua.DataValue]) -> None:
        """An item that was quiet because it is steady may be trusted again. One that missed a change may not."""
        for node, result in polled.items():
            own = self._latest.get(node)
            if own and (own[0].Value, own[0].StatusCode) == (result.Value, result.StatusCode):
                self._latest[node] = own[0], time.monotonic()

    def datachange_notification(self, node: Any, _value: object, data: Any) -> None:
        self._latest[node.nodeid] = data.monitored_item.Value, time.monotonic()

    def status_change_notification(self, _status: object) -> None:
        self._latest.clear()
