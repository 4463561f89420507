"""A satellite on loopback: a TCP relay that delays, throttles and drops out."""

import asyncio
import socket
import threading
import time
from contextlib import suppress

from support.daemons import endpoint


def _port(address):
    return int(address.rpartition(":")[2])


class Relay:
    """`delay` is in seconds each way, `rate` in bits a second towards the target."""

    def __init__(self, target, delay=0.0, rate=None):
        self.endpoint = endpoint()
        self.passed = [(0.0, 0)]  # when bytes went towards the target, and their total by then
        self._target, self._delay, self._rate = target, delay, rate
        self._is_up = True
        self._tasks = set()
        self._muted = set()
        self._loop = asyncio.new_event_loop()
        self._server = self._loop.run_until_complete(
            asyncio.start_server(self._serve, "127.0.0.1", _port(self.endpoint))
        )
        if rate:
            self._server.sockets[0].setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    @property
    def forwarded(self):
        return self.passed[-1][1]

    def cut(self, silently=False):
        """Lose what is in flight. Cut silently, a connection stays open and carries nothing."""
        self._is_up = False
        asyncio.run_coroutine_threadsafe(self._drop(silently), self._loop).result()

    def mend(self):
        self._is_up = True

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._loop.call_soon_threadsafe(self._server.close)
        self.cut()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _drop(self, silently):
        if silently:
            self._muted |= self._tasks
            return
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _serve(self, near_reader, near_writer):
        task, writers, pumps = asyncio.current_task(), [near_writer], []
        self._tasks.add(task)
        with suppress(OSError, asyncio.CancelledError):
            if self._is_up:
                far_reader, far_writer = await asyncio.open_connection(
                    "127.0.0.1", _port(self._target)
                )
                writers.append(far_writer)
                there, back = asyncio.Queue(), asyncio.Queue()
                jobs = (
                    self._read(near_reader, there, self._rate),
                    self._read(far_reader, back, None),
                    self._write(task, there, far_writer, counted=True),
                    self._write(task, back, near_writer, counted=False),
                )
                pumps = list(map(asyncio.ensure_future, jobs))
                await asyncio.wait(pumps[2:], return_when=asyncio.FIRST_COMPLETED)
        for writer in writers:
            writer.transport.abort()
        for pump in pumps:
            pump.cancel()
        with suppress(asyncio.CancelledError):
            await asyncio.gather(*pumps, return_exceptions=True)
        self._tasks.discard(task)
        self._muted.discard(task)

    async def _read(self, reader, queue, rate):
        with suppress(OSError):
            while data := await reader.read(1024 if rate else 1 << 20):
                if rate:
                    await asyncio.sleep(8 * len(data) / rate)
                queue.put_nowait((time.monotonic() + self._delay, data))
        queue.put_nowait((time.monotonic() + self._delay, None))

    async def _write(self, connection, queue, writer, counted):
        while True:
            due, data = await queue.get()
            await asyncio.sleep(due - time.monotonic())
            if connection in self._muted:
                continue
            if data is None:
                return
            writer.write(data)
            if counted:
                self.passed.append((time.monotonic(), self.forwarded + len(data)))
            await writer.drain()
