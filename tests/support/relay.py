"""A TCP relay on loopback that can be cut, stalled, slowed and delayed."""

import asyncio
import contextlib
import time


class Relay:
    """Passes connections on to the port of `address`. Clients connect to its own `address`."""

    def __init__(self, address, bytes_per_s=None, delay_s=0.0):
        self.port = int(address.rpartition(":")[2])
        self.bytes_per_s, self.delay_s = bytes_per_s, delay_s
        self.connections = 0
        self.cut_after_bytes = None
        """Each connection is cut once it has carried this much."""
        self._writers, self._stalled, self._tasks = set(), set(), set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.address = f"tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self._stalled.clear()
        self.cut()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def cut(self):
        """Break all open connections."""
        for writer in self._writers:
            writer.transport.abort()

    def stall(self):
        """The open connections swallow everything from now on, a close included. New ones work."""
        self._stalled |= self._writers

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self._writers.add(writer)
        self.connections += 1
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        except OSError:
            writer.close()
            return
        self._writers.add(far_writer)
        await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))

    async def _carry(self, reader, writer):
        under_way = asyncio.Queue()

        async def deliver():
            carried = 0
            while True:
                due, data = await under_way.get()
                await asyncio.sleep(max(due - time.monotonic(), len(data) / (self.bytes_per_s or 1e12)))
                carried += len(data)
                if not data or carried > (self.cut_after_bytes or carried) or writer.is_closing():
                    if writer not in self._stalled:
                        writer.close()
                    return
                if writer not in self._stalled:
                    writer.write(data)

        delivery = asyncio.create_task(deliver())
        with contextlib.suppress(OSError):
            while data := await reader.read(4096):
                under_way.put_nowait((time.monotonic() + self.delay_s, data))
        under_way.put_nowait((0, b""))
        await delivery
