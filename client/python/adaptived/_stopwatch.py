import time


class Stopwatch:
    """Times one request, leaving out its pauses, which may overlap."""

    def __init__(self, queued: float) -> None:
        self._total = queued
        self._since = time.monotonic()
        self._pauses = 0  # in progress

    def pause(self) -> None:
        self._total = self.read()
        self._pauses += 1

    def resume(self, queued: float = 0) -> None:
        """Ends a pause. queued is the part of it that counts after all, as the request was waiting for the service."""
        self._total += queued
        self._pauses -= 1
        self._since = time.monotonic()

    def read(self) -> float:
        return self._total + (0 if self._pauses else time.monotonic() - self._since)
