"""How long a request waited before the application saw it. In an overload that is most of its latency."""

import asyncio
import socket
import struct
import sys

BEAT = 0.01

_LAST_DATA_RECV = struct.Struct("52xI")  # tcpi_last_data_recv in struct tcp_info, in ms


def time_in_socket(connection: object) -> float:
    """Returns the seconds since the client last sent data, where Linux knows them."""
    if sys.platform != "linux" or not isinstance(connection, socket.socket):
        return 0.0
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAST_DATA_RECV.size)
        return int(_LAST_DATA_RECV.unpack(info)[0]) / 1000
    except (OSError, struct.error):  # a Unix socket
        return 0.0


class LagClock:
    """Runs only while the event loop is late for a timer, which is when whatever is ready has to wait."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self._total = 0.0
        self._due = loop.time()
        self._stopped = False
        self._beat()

    def stop(self) -> None:
        self._stopped = True

    def read(self) -> float:
        return self._total if self._stopped else self._total + max(0.0, self.loop.time() - self._due)

    def _beat(self) -> None:
        self._total, self._due = self.read(), self.loop.time() + BEAT
        if not self._stopped:
            self.loop.call_later(BEAT, self._beat)
