"""Kept connections for asyncio."""

import asyncio
import contextlib
import ipaddress
import socket
import ssl
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

from ._api import Answer, Unavailable
from ._http import IDLE_SECONDS, MAX_CONNECTIONS, TIMEOUT_PARTS, Endpoint, keeps_alive, parse
from ._loop import PerLoop
from ._process import PerProcess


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


class _LoopPool:
    """One event loop's connections. They work on no other, and tests and forked workers each run their own."""

    def __init__(self) -> None:
        self.idle: list[_Connection] = []
        self.slots = asyncio.Semaphore(MAX_CONNECTIONS)
        self.failing = False  # the latest call got no answer
        self._lifetime: AsyncIterator[None] | None = None

    async def attach(self) -> None:
        if not self._lifetime:
            self._lifetime = self._close_with_the_loop()
            await anext(self._lifetime)

    def reuse(self, now: float) -> _Connection | None:
        while self.idle:
            connection = self.idle.pop()
            if now < connection.expires and not connection.transport.is_closing():
                return connection
            connection.transport.abort()
        return None

    def close(self) -> None:
        while self.idle:
            self.idle.pop().transport.abort()

    async def _close_with_the_loop(self) -> AsyncIterator[None]:
        """A loop that ends finalizes the async generators that have started on it. It has no other hook."""
        try:
            yield
        finally:
            self.close()


class AsyncPool:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint = endpoint
        self._timeout = timeout
        self._by_loop = PerLoop(_LoopPool)
        # The loop's own executor may be full of the application's work.
        self._resolver = PerProcess(lambda: ThreadPoolExecutor(1, "adaptived-resolver"))

    async def post(self, path: str, body: bytes) -> Answer:
        pool = self._by_loop.get()
        await pool.attach()
        had_to_wait = pool.slots.locked()
        async with pool.slots:  # outside the timeout, or a burst would fail open
            if had_to_wait and pool.failing:
                raise Unavailable("no answer from the daemon to the calls ahead of this one")
            try:
                answer = await self._exchange(pool, self._endpoint.post(path, body))
            except (OSError, ValueError) as cause:
                pool.failing = True
                raise Unavailable(f"no answer from the daemon: {str(cause) or 'timed out'}") from cause
            pool.failing = False
            return answer

    def close(self) -> None:
        self._by_loop.get().close()

    async def _exchange(self, pool: _LoopPool, request: bytes) -> Answer:
        loop = asyncio.get_running_loop()
        with contextlib.ExitStack() as unless_kept:
            async with _timeout_in_parts(self._timeout):
                connection = pool.reuse(loop.time()) or await self._connect(loop)
                unless_kept.callback(connection.transport.abort)
                answer = await connection.exchange(request)
            if keeps_alive(answer):
                unless_kept.pop_all()
                connection.expires = loop.time() + IDLE_SECONDS
                pool.idle.append(connection)
            return answer

    async def _connect(self, loop: asyncio.AbstractEventLoop) -> _Connection:
        to, failure = self._endpoint, OSError("its name has no address")
        for address in await self._resolve(loop):
            try:
                transport, connection = await loop.create_connection(
                    _Connection, address, to.port, ssl=to.tls, server_hostname=to.host if to.tls else None
                )
            except ssl.SSLError:
                raise
            except OSError as error:  # localhost is often ::1 first, where nothing listens
                failure = error
            else:
                connection.transport = transport
                return connection
        raise failure

    async def _resolve(self, loop: asyncio.AbstractEventLoop) -> list[str]:
        host = self._endpoint.host
        with contextlib.suppress(ValueError):
            return [str(ipaddress.ip_address(host))]
        found = await loop.run_in_executor(self._resolver.get(), socket.getaddrinfo, host, None, 0, socket.SOCK_STREAM)
        return [str(address[0]) for *_, address in found]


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
