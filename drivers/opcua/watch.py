"""A subscription, whose values are used only while the server keeps showing that it is alive."""

import math
import time
from collections.abc import Iterable
from typing import Any

from asyncua import ua

from drivers.opcua.session import Session

_KEEP_ALIVE = 1.0  # seconds between the server's signs of life, or the sampling period if that is longer


class Watch:
    def __init__(self) -> None:
        self._latest: dict[ua.NodeId, ua.DataValue] = {}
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

    def current(self) -> dict[ua.NodeId, ua.DataValue]:
        heard = self._subscription and self._subscription.last_publish_at
        return self._latest if heard and time.monotonic() - heard <= self._patience else {}

    def datachange_notification(self, node: Any, _value: object, data: Any) -> None:
        self._latest[node.nodeid] = data.monitored_item.Value

    def status_change_notification(self, _status: object) -> None:
        self._latest.clear()
