"""The state of one request, shared by all the layers that check it."""

import asyncio
import math
from collections.abc import Mapping, MutableMapping
from typing import Any

from ._api import Decision
from ._daemon import Daemon
from ._guard import Admission
from ._keeper import NEVER_RAN, Lease
from ._pending import PendingReport
from ._stopwatch import Stopwatch

_KEY = "adaptived.visit"  # in the environ or the scope


class Visit:
    """The outermost layer opens it, and tells it of the answer. Each layer adds the outcome of its own check.

    So the request is reported once, and every lease is released with the status that the client gets.
    """

    def __init__(self, context: MutableMapping[str, Any], queued: float = 0) -> None:
        context[_KEY] = self
        self.decision: Decision | None = None  # the innermost
        self.headers: dict[str, str] = {}
        self.watch = Stopwatch(queued)
        self.client_left = False
        self.leases: list[tuple[Daemon, Lease]] = []
        self._pending: PendingReport | None = None  # the one that is to report the latency
        self._timing = True
        self._status: int | None = None
        self._unsent = math.inf  # bytes of the answer's body
        self._ended = False

    @staticmethod
    def open_in(context: Mapping[str, Any]) -> "Visit | None":
        visit: Visit | None = context.get(_KEY)
        return None if visit is None or visit._ended else visit

    @staticmethod
    def of(context: Mapping[str, Any]) -> "Visit":
        visit: Visit | None = context.get(_KEY)
        if visit is None:
            raise RuntimeError("adaptived: give the application to the Limiter, or to its init_app")
        return visit

    @staticmethod
    def decision_in(context: Mapping[str, Any]) -> Decision | None:
        visit: Visit | None = context.get(_KEY)
        return visit.decision if visit else None

    def note(self, decision: Decision | None) -> None:
        if decision is not None:
            self.decision = decision
            self.headers.update(decision.headers)

    def admit(self, admission: Admission, daemon: Daemon) -> None:
        """The innermost layer with a tag reports the request, or else the outermost."""
        if admission.free:
            self.skip_report()
        if spare := admission.pending:
            if self._timing and (spare.tag or not self._pending):
                self._pending, spare = spare, self._pending
            if spare:
                spare.cancelled()
        if admission.lease and self._ended:  # an outer layer has answered without waiting for this check
            daemon.release_later(admission.lease, None)
        elif admission.lease:
            self.leases.append((daemon, admission.lease))

    def skip_report(self) -> None:
        """A request that was refused, skipped or free says nothing of the service's latency."""
        pending, self._pending = self._pending, None
        if pending:
            pending.cancelled()

    def upgrade(self) -> None:
        """A WebSocket is not timed."""
        self._timing = False

    def give_up(self) -> None:
        """The request was cancelled before its handler ran."""
        self._status = NEVER_RAN
        if pending := self._stop_timing():
            pending.cancelled(self.watch.read())

    def begin_answer(self, status: int, length: str | bytes | None = None, method: str = "") -> None:
        """Takes the answer's status and Content-Length. Only the first answer counts."""
        if self._status is None:
            self._status = status
            if status in (204, 304):
                self._unsent = 0
            elif length and length.isdigit():
                self._unsent = 0 if method == "HEAD" else int(length)
            self._report(failed=status >= 500)

    def is_last(self, size: int) -> bool:
        """Counts bytes that are about to be sent, and returns whether the client then has a whole answer."""
        self._unsent -= size
        return self._unsent <= 0

    def fail(self, status: int = 500) -> None:
        """The application has raised an error. It often does so because its client has left, which is no status."""
        if not self.client_left:
            self.begin_answer(status)

    def end(self) -> None:
        """Reports the request if no answer has begun, and releases its leases. It waits for at most one timeout."""
        answering = True
        for daemon, lease in self._close():
            if answering:
                answering = daemon.release(lease, self._status)
            else:
                daemon.release_later(lease, self._status)

    async def aend(self) -> None:
        if leases := self._close():
            releases = [daemon.release_soon(lease, self._status) for daemon, lease in leases]
            await asyncio.wait(releases, timeout=max(daemon.timeout for daemon, _ in leases))

    def _close(self) -> list[tuple[Daemon, Lease]]:
        self._report(failed=True)  # without an answer, the server gives a 500
        leases, self.leases, self._ended = self.leases, [], True
        return leases

    def _report(self, failed: bool) -> None:
        if pending := self._stop_timing():
            if self.client_left:
                pending.cancelled(self.watch.read(), timed=True)
            else:
                pending.answered(self.watch.read(), failed)

    def _stop_timing(self) -> PendingReport | None:
        pending, self._pending, self._timing = self._pending, None, False
        return pending
