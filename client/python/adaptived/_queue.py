"""How long a request waited before the application saw it. In an overload that is most of its latency."""

import asyncio
import socket
import struct
import sys

TICK = 0.01

_IDLE_TIMES = struct.Struct("44xI4xI")  # tcpi_last_data_sent and tcpi_last_data_recv in struct tcp_info, in ms


def time_in_socket(connection: object) -> float:
    """Returns the seconds since either side last sent data, where Linux knows them.

    The server's side counts because a pipelined request may have waited for its client to read the answer before it.
    """
    if sys.platform != "linux" or not isinstance(connection, socket.socket):
        return 0.0
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _IDLE_TIMES.size)
        return int(min(_IDLE_TIMES.unpack(info))) / 1000
    except (OSError, struct.error):  # a Unix socket
        return 0.0


class LagClock:
    """Adds up how late the event loop is for a timer, which is how long anything that is ready has to wait."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._total = 0.0
        self._due = self._loop.time()
        self._tick()

    def read(self) -> float:
        return self._total + max(0.0, self._loop.time() - self._due)

    def _tick(self) -> None:
        self._total, self._due = self.read(), self._loop.time() + TICK
        self._loop.call_later(TICK, self._tick)
