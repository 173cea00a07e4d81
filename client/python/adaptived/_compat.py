"""Gets along with older daemons, which refuse the fields about routes."""

import math
import threading
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._api import Error, Refused

RETRY_AFTER = 60.0

T = TypeVar("T")


class Compat:
    """Sends with those fields, unless they were refused lately.

    A refused call charges nothing, so it is safe to repeat without them. on_old is told only the first time.
    """

    def __init__(self, on_old: Callable[[Error], None] | None = None) -> None:
        self._on_old = on_old
        self._first = threading.Lock()  # taken once, and never waited for
        self._retry_at = -math.inf

    def call(self, send: Callable[[bool], T]) -> T:
        if time.monotonic() >= self._retry_at:
            try:
                return send(True)
            except Refused as error:
                self._fall_back(error)
        return send(False)

    async def acall(self, send: Callable[[bool], Awaitable[T]]) -> T:
        if time.monotonic() >= self._retry_at:
            try:
                return await send(True)
            except Refused as error:
                self._fall_back(error)
        return await send(False)

    def _fall_back(self, error: Refused) -> None:
        if error.code != "unknown_field":
            raise error
        self._retry_at = time.monotonic() + RETRY_AFTER
        if self._on_old and self._first.acquire(blocking=False):
            message = f"the daemon is too old to know routes, so limits apply without them: {error.message}"
            self._on_old(Refused(error.status, error.code, message))
