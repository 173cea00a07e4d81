import contextlib
import time
from collections.abc import Callable, Iterator


class Stopwatch:
    """Times one request, but for the time that it waits for its client, and reports it once."""

    def __init__(self, report: Callable[[float, bool], None], queued: float) -> None:
        self.client_left = False
        self._report: Callable[[float, bool], None] | None = report
        self._total = queued
        self._since = time.monotonic()
        self._waits = 0  # in progress

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self._total = self._read()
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
        report, self._report = self._report, None
        if report:
            report(self._read(), failed and not self.client_left)

    def _read(self) -> float:
        return self._total + (0 if self._waits else time.monotonic() - self._since)
