"""What the WSGI and ASGI middleware share: what to do about a request, given how its check went."""

import json
import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from http import HTTPStatus

from ._api import Decision, Error, Refused, Request, Unavailable
from ._compat import Compat
from ._flight import Flight
from ._http import Endpoint
from ._process import PerProcess
from ._reporter import Reporter

FAILURES_TO_OPEN = 5  # in a row
MIN_PAUSE = 1.0  # between trials
LOG_EVERY = 60.0

log = logging.getLogger("adaptived")


@dataclass(frozen=True, slots=True)
class Denial:
    status: HTTPStatus
    headers: list[tuple[str, str]]
    body: bytes


@dataclass(frozen=True, slots=True)
class Admission:
    policy: str | None  # to report under, if there is to be a report
    headers: list[tuple[str, str]] = field(default_factory=list)
    delay: float = 0.0
    tag: str = ""


class Guard:
    """One middleware's breaker, reporter and error handler.

    The breaker opens after some failures in a row. Then one request after each pause still asks, as a trial,
    and any answer closes it. It takes no lock: a race between threads costs at most one more trial.
    """

    def __init__(self, endpoint: Endpoint, on_error: Callable[[Error], None] | None, pause: float = 0) -> None:
        self._on_error = on_error or self._log_sparingly
        self.compat = Compat(self._tell)
        self._reporter = PerProcess(lambda: Reporter(endpoint, self.compat, self._tell))
        self._pause = max(pause, MIN_PAUSE)
        self._failures = 0
        self._next_trial = self._next_log = -math.inf

    def consult_breaker(self) -> None:
        """Raises Unavailable if the daemon is not to be asked."""
        if self._failures < FAILURES_TO_OPEN:
            return
        if time.monotonic() < self._next_trial:
            raise _NotAsked("the daemon keeps failing, so it was not asked")
        self._next_trial = time.monotonic() + self._pause

    def obey(self, decision: Decision) -> Admission | Denial:
        self._failures = 0
        headers = list(decision.headers.items())
        if decision.allowed:
            return Admission(decision.policy, headers, decision.delay, decision.tag)
        seconds = math.ceil(decision.retry_after)
        return _deny(HTTPStatus.TOO_MANY_REQUESTS, headers, decision.reason, seconds)

    def instead_of(self, request: Request, error: Error) -> Request | None:
        """Returns the check to make if a function chose an unknown policy, which would otherwise have no limit."""
        if not isinstance(error, Refused) or error.code != "unknown_policy" or request.policy == "default":
            return None
        self._tell(error)
        return replace(request, policy="default")

    def cope(self, request: Request, error: Error) -> Admission | Denial:
        if isinstance(error, Refused):
            self._failures = 0  # otherwise one client's bad keys would open the breaker for all
            if error.code == "invalid_key":  # failing open would let a client skip its limit
                return _deny(HTTPStatus.BAD_REQUEST, [], error.code, 0)
        elif not isinstance(error, _NotAsked):
            self._failures += 1
            self._next_trial = time.monotonic() + self._pause
        self._tell(error)
        return Admission(None if isinstance(error, Refused) else request.policy)

    def admit(self, admission: Admission) -> Flight:
        return Flight(self._reporter.get(), admission.policy, admission.tag)

    def _tell(self, error: Error) -> None:
        try:
            self._on_error(error)
        except Exception:  # it must end neither a request nor the reporter
            log.exception("on_error failed")

    def _log_sparingly(self, error: Error) -> None:
        if time.monotonic() >= self._next_log:
            self._next_log = time.monotonic() + LOG_EVERY
            log.warning("a call to adaptived failed, so requests may not get their limits: %s", error)


class _NotAsked(Unavailable):
    pass


_MESSAGES = {
    "invalid_key": "The request does not say whom it is from.",
    "blocked": "This client is blocked.",
    "cost_exceeds_limit": "This request costs more than the limit allows.",
    "limited": "Too many requests. Try again in {} s.",
}


def _deny(status: HTTPStatus, headers: list[tuple[str, str]], reason: str, seconds: int) -> Denial:
    message = _MESSAGES.get(reason, "The service is busy. Try again in {} s.").format(seconds)
    text = json.dumps({"error": reason, "message": message, "retry_after": seconds}, separators=(",", ":")) + "\n"
    return Denial(
        status, [*headers, ("content-type", "application/json"), ("content-length", str(len(text)))], text.encode()
    )
