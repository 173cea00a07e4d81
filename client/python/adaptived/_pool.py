"""Kept connections for threads."""

import contextlib
import socket
import ssl
import time
from collections import deque

from ._api import Answer, Unavailable
from ._http import IDLE_SECONDS, MAX_CONNECTIONS, TIMEOUT_PARTS, Endpoint, keeps_alive, parse
from ._process import PerProcess

READ_SIZE = 16 << 10


class Pool:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self._endpoint = endpoint
        self._timeout = timeout
        self._idle = PerProcess[deque[tuple[socket.socket, float]]](deque)  # each with when it expires

    def post(self, path: str, body: bytes) -> Answer:
        try:
            with contextlib.ExitStack() as unless_kept:
                connection = unless_kept.enter_context(self._reuse() or self._connect())
                answer = self._exchange(connection, self._endpoint.post(path, body))
                if keeps_alive(answer) and len(idle := self._idle.get()) < MAX_CONNECTIONS:
                    unless_kept.pop_all()
                    idle.append((connection, time.monotonic() + IDLE_SECONDS))
                return answer
        except (OSError, ValueError) as cause:
            raise Unavailable(f"no answer from the daemon: {cause}") from cause

    def close(self) -> None:
        while connection := self._reuse():
            connection.close()

    def _reuse(self) -> socket.socket | None:
        while True:
            try:
                connection, expires = self._idle.get().pop()
            except IndexError:
                return None
            if time.monotonic() < expires and _is_open(connection):
                return connection
            connection.close()

    def _connect(self) -> socket.socket:
        to = self._endpoint
        connection = socket.create_connection((to.host, to.port), self._timeout)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return to.tls.wrap_socket(connection, server_hostname=to.host) if to.tls else connection

    def _exchange(self, connection: socket.socket, request: bytes) -> Answer:
        connection.settimeout(self._timeout)
        connection.sendall(request)
        connection.settimeout(self._timeout / TIMEOUT_PARTS)
        data = b""
        waits = TIMEOUT_PARTS
        while waits:
            try:
                more = connection.recv(READ_SIZE)
            except TimeoutError:
                waits -= 1
                continue
            if not more:
                raise ConnectionError("it closed the connection")
            if answer := parse(data := data + more):
                return answer
        raise TimeoutError("timed out")


def _is_open(connection: socket.socket) -> bool:
    """A call is never repeated, so a connection that the daemon has closed must be found out first."""
    connection.setblocking(False)
    try:
        connection.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
    return False
