import contextlib
import time
from collections.abc import Iterator

from ._flight import Flight


class Stopwatch:
    """Times one request, but for the time that it waits for its client, and reports it once."""

    def __init__(self, flight: Flight, queued: float) -> None:
        self.client_left = False
        self._flight = flight
        self._total = queued
        self._since = time.monotonic()
        self._waits = 0  # in progress

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self._total = self.read()
        self._waits += 1
        try:
            yield
        except Exception:
            self.client_left = True
            raise
        finally:
            self._waits -= 1
            self._since = time.monotonic()

    def stop(self, failed: bool) -> None:
        """An application whose client has left often fails for it, which is no error."""
        if self.client_left:
            self._flight.cancelled(self.read(), timed=True)
        else:
            self._flight.answered(self.read(), failed)

    def read(self) -> float:
        return self._total + (0 if self._waits else time.monotonic() - self._since)
