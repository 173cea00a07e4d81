"""Renews leases from a thread of its own, so that none expires behind a busy worker or a blocked event loop."""

import threading
import time
import weakref
from collections import deque
from collections.abc import Callable

from ._api import Decision, Error, Refused, Unavailable, encode, require_success
from ._http import Endpoint
from ._pool import Pool
from ._ticker import Ticker

TIMEOUT = 1.0
RENEWALS = 3  # in a lease's time, so that one may fail
RELEASE_TRIES = 2
MAX_RELEASES = 4096  # that are waiting; the oldest are left to expire

NEVER_RAN = 503  # the status of a request that ended before its handler began


class Lease:
    def __init__(self, decision: Decision) -> None:
        self.text = decision.lease
        self.period = decision.lease_time / RENEWALS


class Keeper:
    """Renews the leases that are held, and makes the releases that nobody waits for."""

    def __init__(self, endpoint: Endpoint, on_error: Callable[[Error], None]) -> None:
        self._pool = Pool(endpoint, TIMEOUT)
        self._on_error = on_error
        self._lock = threading.Lock()
        # When to renew each. The keys are weak, so the lease of a request that a server silently drops will expire.
        self._held = weakref.WeakKeyDictionary[Lease, float]()
        self._releases = deque[tuple[bytes, int]](maxlen=MAX_RELEASES)  # each with the tries that it has left
        self._ticker = Ticker("adaptived-leases", self._tick)

    def hold(self, lease: Lease) -> None:
        with self._lock:
            self._held[lease] = time.monotonic() + lease.period
        self._ticker.wake()

    def forget(self, lease: Lease) -> bool:
        """Stops renewing it, and returns whether it was held."""
        with self._lock:
            return self._held.pop(lease, None) is not None

    def release(self, body: bytes) -> None:
        self._releases.append((body, RELEASE_TRIES))
        self._ticker.wake()

    def _tick(self) -> bool:
        try:
            for lease in self._due():
                self._renew(lease)
            while self._releases:
                self._release(*self._releases.popleft())
        except Unavailable as error:  # the rest wait for the next tick
            self._on_error(error)
        return bool(self._held or self._releases)

    def _due(self) -> list[Lease]:
        now = time.monotonic()
        with self._lock:
            return [lease for lease, due in self._held.items() if due <= now]

    def _renew(self, lease: Lease) -> None:
        with self._lock:
            if lease not in self._held:
                return
            self._held[lease] = time.monotonic() + lease.period
        try:
            require_success(self._pool.post("/renew", encode({"lease": lease.text})))
        except Refused as error:
            # A lease that is no longer held was released while this call was under way.
            if error.code != "lease_ended" or self.forget(lease):
                self._on_error(error)

    def _release(self, body: bytes, tries: int) -> None:
        try:
            require_success(self._pool.post("/release", body))
        except Refused as error:
            self._on_error(error)
        except Unavailable:
            if tries > 1:
                self._releases.append((body, tries - 1))
            raise
