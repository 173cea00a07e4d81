"""Kept connections for asyncio."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from ._api import Answer, Unavailable
from ._http import IDLE_SECONDS, MAX_IDLE, TIMEOUT_PARTS, Endpoint, keeps_alive, parse


class _Connection(asyncio.Protocol):
    transport: asyncio.Transport
    expires = 0.0  # by the loop's clock
    _answer: asyncio.Future[Answer] | None = None
    _data = b""

    def exchange(self, request: bytes) -> asyncio.Future[Answer]:
        if self.transport.is_closing():
            raise ConnectionError("it closed the connection")
        self._data, self._answer = b"", asyncio.get_running_loop().create_future()
        self.transport.write(request)
        return self._answer

    def data_received(self, data: bytes) -> None:
        if not self._answer or self._answer.done():  # nothing was asked
            self.transport.abort()
            return
        self._data += data
        try:
            if answer := parse(self._data):
                self._answer.set_result(answer)
        except ValueError as error:
            self._answer.set_exception(error)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_exception(exc or ConnectionError("it closed the connection"))


class AsyncPool:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint = endpoint
        self._timeout = timeout
        self._idle: dict[asyncio.AbstractEventLoop, list[_Connection]] = {}

    async def post(self, path: str, body: bytes) -> Answer:
        loop = asyncio.get_running_loop()
        try:
            with contextlib.ExitStack() as unless_kept:
                async with _timeout_in_parts(self._timeout):
                    connection = self._reuse(loop) or await self._connect(loop)
                    unless_kept.callback(connection.transport.abort)
                    answer = await connection.exchange(self._endpoint.post(path, body))
                if keeps_alive(answer) and len(idle := self._idle_on(loop)) < MAX_IDLE:
                    unless_kept.pop_all()
                    connection.expires = loop.time() + IDLE_SECONDS
                    idle.append(connection)
                return answer
        except (OSError, ValueError) as cause:
            raise Unavailable(f"no answer from the daemon: {str(cause) or 'timed out'}") from cause

    def close(self) -> None:
        for connection in self._idle.pop(asyncio.get_running_loop(), []):
            connection.transport.abort()

    def _idle_on(self, loop: asyncio.AbstractEventLoop) -> list[_Connection]:
        """A connection works only on the loop that made it, and tests and forked workers each run their own."""
        for other in list(self._idle):
            if other.is_closed():
                self._idle.pop(other, None)
        return self._idle.setdefault(loop, [])

    def _reuse(self, loop: asyncio.AbstractEventLoop) -> _Connection | None:
        idle = self._idle_on(loop)
        while idle:
            connection = idle.pop()
            if loop.time() < connection.expires and not connection.transport.is_closing():
                return connection
            connection.transport.abort()
        return None

    async def _connect(self, loop: asyncio.AbstractEventLoop) -> _Connection:
        to = self._endpoint
        transport, connection = await loop.create_connection(_Connection, to.host, to.port, ssl=to.tls)
        connection.transport = transport
        return connection


@contextlib.asynccontextmanager
async def _timeout_in_parts(seconds: float) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def serve(parts: int) -> None:
        nonlocal timer
        if parts:
            timer = loop.call_later(seconds / TIMEOUT_PARTS, serve, parts - 1)
        else:
            timeout.reschedule(loop.time())

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(seconds / TIMEOUT_PARTS, serve, TIMEOUT_PARTS - 1)
        try:
            yield
        finally:
            timer.cancel()
