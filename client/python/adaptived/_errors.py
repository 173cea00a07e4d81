import logging
import math
import time
from collections.abc import Callable

from ._api import Error

LOG_EVERY = 60.0

log = logging.getLogger("adaptived")


class Errors:
    """Tells the application of the errors that are not raised: through its on_error, or else in the log."""

    def __init__(self, on_error: Callable[[Error], None] | None) -> None:
        self._on_error = on_error
        self._next_log = -math.inf

    def tell(self, error: Error) -> None:
        """Takes an error that may recur on every request, and so is logged once a minute at most."""
        if self._on_error:
            try:
                self._on_error(error)
            except Exception:  # it must end neither a request nor a thread
                log.exception("on_error failed")
        elif time.monotonic() >= self._next_log:
            self._next_log = time.monotonic() + LOG_EVERY
            log.warning("a call to adaptived failed, so requests may not get their limits: %s", error)

    def announce(self, error: Error) -> None:
        """Takes an error that comes only once, and so is always logged."""
        if self._on_error:
            self.tell(error)
        else:
            log.warning("%s", error)
