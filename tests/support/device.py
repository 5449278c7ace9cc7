"""A Modbus TCP device written from the specification, sharing no code with pymodbus or the product."""

import asyncio
import struct
import time


class Device:
    def __init__(self):
        self.tables = {1: {}, 2: {}, 3: {}, 4: {}}  # by the function that reads each
        self.requests, self.connections = [], 0
        self.strict = self.silent = self.no_mask_write = self.hang_up = False
        self.tamper = lambda reply: reply
        self.wrong_id, self.dead_units, self.deaf_for = False, set(), 0.0
        self._writers = []

    async def start(self, port=0):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", port)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def stop(self):
        self._server.close()
        for writer, task in self._writers:
            writer.close()
            await task
        await self._server.wait_closed()

    async def _serve(self, reader, writer):
        self.connections += 1
        self._writers.append((writer, asyncio.current_task()))
        opened = time.monotonic()
        try:
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                self.requests.append((request[0], *struct.unpack(">HH", request[1:5])))
                if self.hang_up:
                    break
                if not (self.silent or unit in self.dead_units or time.monotonic() - opened < self.deaf_for):
                    reply = self.tamper(self._answer(request))
                    writer.write(struct.pack(">HHHB", transaction + self.wrong_id, 0, len(reply) + 1, unit) + reply)
        except (asyncio.IncompleteReadError, ConnectionError):
            pass
        writer.close()

    def _answer(self, request):
        function, start, count = self.requests[-1]
        if function <= 4:
            table, span = self.tables[function], range(start, start + count)
            if count > (2000 if function <= 2 else 125):
                return bytes([function | 0x80, 3])
            if self.strict and not all(address in table for address in span):
                return bytes([function | 0x80, 2])
            values = [table.get(address, 0) for address in span]
            if function <= 2:
                data = sum(bit << place for place, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
            else:
                data = struct.pack(f">{count}H", *values)
            return bytes([function, len(data)]) + data
        if function == 5:
            self.tables[1][start] = int(count == 0xFF00)
        elif function == 6:
            self.tables[3][start] = count
        elif function == 15:
            self.tables[1][start] = request[6]
            return request[:5]
        elif function == 16:
            self.tables[3].update(enumerate(struct.unpack(f">{count}H", request[6:]), start))
            return request[:5]
        elif function == 22 and not self.no_mask_write:
            keep, add = struct.unpack(">HH", request[3:7])
            self.tables[3][start] = self.tables[3].get(start, 0) & keep | add & ~keep
        else:
            return bytes([function | 0x80, 1])
        return request


class RtuDevice(Device):
    """RTU frames over TCP, as a serial gateway passes them. A reply goes to whoever is connected when it is ready."""

    def __init__(self):
        super().__init__()
        self.pause = 0.01  # between a late reply and the next
        self.echo, self.hold_next, self.held = False, False, b""

    async def _serve(self, reader, writer):
        self._writers.append((writer, asyncio.current_task()))
        try:
            while frame := await reader.read(256):
                self.requests.append((frame[1], *struct.unpack(">HH", frame[2:6])))
                reply = b"" if self.silent or frame[0] in self.dead_units else frame[:1] + self._answer(frame[1:-2])
                reply += crc(reply) if reply else b""
                if self.hold_next:
                    self.hold_next, self.held = False, reply
                    continue
                late, self.held = self.held, b""
                writer.write(frame * self.echo + late)
                await asyncio.sleep(self.pause if late else 0)
                writer.write(reply)
        except ConnectionError:
            pass
        writer.close()


def crc(data):
    total = 0xFFFF
    for byte in data:
        total ^= byte
        for _ in range(8):
            total = total >> 1 ^ 0xA001 * (total & 1)
    return total.to_bytes(2, "little")
