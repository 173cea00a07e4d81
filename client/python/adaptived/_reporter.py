"""Sends latencies from a thread of its own, so that no request and no event loop waits for it."""

import json
import random
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ._api import Error, Refused, Unavailable, require_success
from ._http import Endpoint
from ._pool import Pool

EVERY = 0.05
TIMEOUT = 1.0
MAX_LATENCIES = 4096  # in a report; beyond that it holds a fair sample
MAX_POLICIES = 64  # that have a report waiting


@dataclass
class Report:
    policy: str
    latencies_ms: list[float] = field(default_factory=list)
    requests: int = 0
    errors: int = 0

    def add(self, ms: float, failed: bool) -> None:
        self.requests += 1
        self.errors += failed
        if len(self.latencies_ms) < MAX_LATENCIES:
            self.latencies_ms.append(ms)
        elif (i := random.randrange(self.requests)) < MAX_LATENCIES:
            self.latencies_ms[i] = ms

    def encode(self) -> bytes:
        body = vars(self) | {"instance": socket.gethostname()}
        if self.requests == len(self.latencies_ms):
            del body["requests"]  # the first release's daemons refuse the field
        return json.dumps(body).encode()


class Reporter:
    """Its thread runs only while there is something to send, so it needs no closing."""

    def __init__(self, endpoint: Endpoint, on_error: Callable[[Error], None]) -> None:
        self._pool = Pool(endpoint, TIMEOUT)
        self._on_error = on_error
        self._lock = threading.Lock()
        self._waiting: dict[str, Report] = {}
        self._running = False

    def add(self, policy: str, seconds: float, failed: bool) -> None:
        with self._lock:
            if policy not in self._waiting:
                if len(self._waiting) == MAX_POLICIES:
                    return
                self._waiting[policy] = Report(policy)
            self._waiting[policy].add(round(seconds * 1000, 3), failed)
            was_running, self._running = self._running, True
        if not was_running:
            try:
                threading.Thread(target=self._run, name="adaptived-reporter", daemon=True).start()
            except RuntimeError:  # no thread is to be had; the next request tries again
                self._running = False

    def _run(self) -> None:
        while True:
            time.sleep(EVERY)
            with self._lock:
                reports, self._waiting = self._waiting, {}
                if not reports:
                    self._running = False
                    return
            self._send(list(reports.values()))

    def _send(self, reports: list[Report]) -> None:
        """What fails is dropped: old news would mislead the controller."""
        for report in reports:
            try:
                require_success(self._pool.post("/report", report.encode()))
            except Refused as error:
                self._on_error(error)
            except Unavailable as error:
                self._on_error(error)
                return
