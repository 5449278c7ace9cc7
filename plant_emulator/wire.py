"""The network between a client and an emulated server, and what can go wrong with it."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from drivers.sockets import abort
from plant_emulator.dcs import Dcs


class Wire:
    def __init__(self, dcs: Dcs, catch_up: Callable[[], None], *, can_go_silent: bool) -> None:
        """A server that keeps its own silence, so that its controls can still be reached, needs none from here."""
        self._dcs, self._catch_up, self._can_go_silent = dcs, catch_up, can_go_silent
        self.server_port = 0
        self._connections: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def listening(self, port: int) -> AsyncIterator[int]:
        server = await asyncio.start_server(self._accept, "127.0.0.1", port)
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            for connection in self._connections:
                connection.cancel()
            await asyncio.gather(*self._connections, return_exceptions=True)
            await server.wait_closed()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._connections.add(task := asyncio.create_task(self._carry(reader, writer)))
        task.add_done_callback(self._connections.discard)
        task.add_done_callback(lambda _: abort(writer.transport))

    async def _carry(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        dcs, era, garbled = self._dcs, self._dcs.era, False

        async def forward(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            nonlocal garbled
            while data := await reader.read(65536):
                self._catch_up()
                if dcs.unreachable or dcs.era != era:
                    break
                if dcs.silent and self._can_go_silent:
                    garbled = True
                    continue
                if garbled:  # it cannot go on with bytes missing
                    break
                if writer is to_client and dcs.late:
                    await asyncio.sleep(dcs.late)
                writer.write(data)
                await writer.drain()
            raise ConnectionAbortedError

        with suppress(OSError):
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self.server_port)
            try:
                async with asyncio.TaskGroup() as directions:
                    directions.create_task(forward(from_client, to_server))
                    directions.create_task(forward(from_server, to_client))
            except* OSError:
                pass
            finally:
                to_server.close()
