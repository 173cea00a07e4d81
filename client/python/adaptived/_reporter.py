"""Sends reports from a thread of its own, so that no request and no event loop waits for it."""

import functools
import os
import socket
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection

from ._api import Error, Refused, Unavailable, require_success
from ._compat import Compat
from ._http import Endpoint
from ._pool import Pool
from ._report import MAX_ROUTES, Cancelled, Report
from ._ticker import Ticker

TIMEOUT = 1.0
MAX_POLICIES = 64  # that have a report waiting, before untagged requests are left out


class Reporter:
    """Its thread runs only while there is something to send or a tagged request in flight, so it needs no closing."""

    def __init__(self, endpoint: Endpoint, compat: Compat, on_error: Callable[[Error], None]) -> None:
        self._pool = Pool(endpoint, TIMEOUT)
        self._compat = compat
        self._on_error = on_error
        # The daemon sums what instances have in flight, so each needs a name of its own.
        self._instance = f"{socket.gethostname():.200}-{os.urandom(5).hex()}"
        self._lock = threading.Lock()
        self._waiting: dict[str, Report] = {}
        self._in_flight: dict[tuple[str, str], int] = {}  # by policy and tag; it holds no zeros
        self._ticker = Ticker("adaptived-reporter", self._flush)

    def admit(self, policy: str, tag: str) -> None:
        """Counts a request as in flight. Exactly one call of add or cancel must end it."""
        if tag:
            with self._lock:
                self._count(policy, tag, 1)
            self._ticker.wake()

    def add(self, policy: str, tag: str, seconds: float, failed: bool) -> None:
        with self._lock:
            if report := self._end(policy, tag):
                report.add(tag, round(seconds * 1000, 3), failed)

    def cancel(self, policy: str, tag: str, seconds: float, timed: bool) -> None:
        with self._lock:
            if report := self._end(policy, tag):
                report.cancel(Cancelled(tag, round(seconds * 1000, 3), timed))

    def _end(self, policy: str, tag: str) -> Report | None:
        if tag:
            self._count(policy, tag, -1)
        elif policy not in self._waiting and len(self._waiting) >= MAX_POLICIES:
            return None  # without a tag, the policy's name may have come from a client
        self._ticker.wake()
        return self._report_for(policy)

    def _count(self, policy: str, tag: str, change: int) -> None:
        if count := self._in_flight.pop((policy, tag), 0) + change:
            self._in_flight[policy, tag] = count

    def _in_flight_by_route(self) -> dict[str, Counter[str]]:
        by_policy = defaultdict[str, Counter[str]](Counter)
        for (policy, tag), count in self._in_flight.items():
            by_policy[policy][tag.partition(".")[0]] += count
        return by_policy

    def _report_for(self, policy: str) -> Report:
        if policy not in self._waiting:
            self._waiting[policy] = Report(policy, self._instance)
        return self._waiting[policy]

    def _flush(self) -> bool:
        with self._lock:
            # These are sent even if nothing has ended, so that the daemon can tell a hang from silence.
            for policy, counts in self._in_flight_by_route().items():
                self._report_for(policy).in_flight = dict(counts.most_common(MAX_ROUTES))
            reports, self._waiting = self._waiting, {}
        self._send(list(reports.values()))
        return bool(reports)

    def _send(self, reports: list[Report]) -> None:
        """A report that fails is dropped, because stale latencies would mislead the controller."""
        for report in reports:
            try:
                self._compat.call(functools.partial(self._post, report))
            except Refused as error:
                self._on_error(error)
            except Unavailable as error:
                self._on_error(error)
                return

    def _post(self, report: Report, unknown: Collection[str]) -> None:
        if body := report.encode_without_routes() if "route" in unknown else report.encode():
            require_success(self._pool.post("/report", body))
