import math
import time

from ._api import Unavailable

FAILURES_TO_OPEN = 5  # in a row
MIN_PAUSE = 1.0  # between probes


class NotAsked(Unavailable):
    pass


class Breaker:
    """Opens after some failures in a row. Then one request after each pause still asks, and any answer closes it.

    It takes no lock: a race between threads costs at most one more probe.
    """

    def __init__(self, pause: float = 0) -> None:
        self._pause = max(pause, MIN_PAUSE)
        self._failures = 0
        self._latest: Unavailable | None = None
        self._next_probe = -math.inf

    def consult(self) -> None:
        """Raises NotAsked if the daemon is not to be asked."""
        if self._failures < FAILURES_TO_OPEN:
            return
        if time.monotonic() < self._next_probe:
            raise NotAsked("the daemon keeps failing, so it was not asked")
        self._next_probe = time.monotonic() + self._pause

    def answered(self) -> None:
        self._failures, self._latest = 0, None

    def failed(self, error: Unavailable) -> None:
        """The checks of one batch share their error, and count as one failure."""
        if error is not self._latest and not isinstance(error, NotAsked):
            self._failures, self._latest = self._failures + 1, error
            self._next_probe = time.monotonic() + self._pause
