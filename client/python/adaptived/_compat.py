"""Gets along with older daemons, which refuse the fields that they do not know."""

import re
import threading
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ._api import Error, Refused

RETRY_AFTER = 60.0

# The fields of a check that belong to each feature. A report's newer fields are all about routes.
_FEATURES = {"routes": {"method", "path", "route"}, "preflight": {"preflight"}, "limits": {"limits"}}
_NAMED_FIELD = re.compile(r'unknown field "(\w+)"')

T = TypeVar("T")


class Compat:
    """Tells a sender which fields to leave out, because the daemon has recently rejected them.

    A refused call charges nothing, so it is safe to repeat without them. on_old is told once of each feature.
    """

    def __init__(self, on_old: Callable[[Error], None]) -> None:
        self._on_old = on_old
        self._first = {feature: threading.Lock() for feature in _FEATURES}  # taken once, and never waited for
        self._retry_at: dict[str, float] = {}  # for each feature that has been rejected

    def call(self, send: Callable[[set[str]], T]) -> T:
        unknown = self._unknown()
        while True:
            try:
                return send(unknown)
            except Refused as error:
                unknown = self._fall_back(error, unknown)

    async def acall(self, send: Callable[[set[str]], Awaitable[T]]) -> T:
        unknown = self._unknown()
        while True:
            try:
                return await send(unknown)
            except Refused as error:
                unknown = self._fall_back(error, unknown)

    def _unknown(self) -> set[str]:
        if not self._retry_at:
            return set()
        now = time.monotonic()
        rejected = self._retry_at.copy()  # another thread may add to it
        return {field for feature, at in rejected.items() if now < at for field in _FEATURES[feature]}

    def _fall_back(self, error: Refused, unknown: set[str]) -> set[str]:
        named = _NAMED_FIELD.search(error.message)
        feature = named[1] if named and named[1] in _FEATURES else "routes"
        if error.code != "unknown_field" or _FEATURES[feature] <= unknown:
            raise error
        self._retry_at[feature] = time.monotonic() + RETRY_AFTER
        if self._first[feature].acquire(blocking=False):
            message = f"the daemon is too old to know {feature}, so checks go on without: {error.message}"
            self._on_old(Refused(error.status, error.code, message))
        return unknown | _FEATURES[feature]
