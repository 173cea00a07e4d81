"""Asks the daemon about a request, and says what to do with it however the call went."""

import ssl
from collections.abc import Callable
from typing import NamedTuple

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error, Fields, Refused, Unavailable, without
from ._breaker import Breaker
from ._daemon import Daemon
from ._denial import Denial
from ._errors import Errors
from ._flight import Flight
from ._keeper import NEVER_RAN, Lease
from ._process import PerProcess
from ._reporter import Reporter


class Admission(NamedTuple):
    decision: Decision | None  # there is none if the check failed open
    free: bool
    flight: Flight | None = None  # if there is to be a report
    lease: Lease | None = None


class Guard:
    def __init__(
        self,
        url: str = DEFAULT_URL,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
    ) -> None:
        errors = self._errors = Errors(on_error)
        daemon = self.daemon = Daemon(url, token, timeout, tls, errors)
        self._reporter = PerProcess(lambda: Reporter(daemon.endpoint, daemon.compat, errors.tell))
        # A thread's trial holds a whole worker, so a long timeout must make trials rarer.
        self._thread_breaker, self._loop_breaker = Breaker(5 * timeout), Breaker()

    def ask(self, check: Fields, policy_varies: bool) -> Admission | Denial:
        breaker = self._thread_breaker
        try:
            breaker.consult()
            decision = self.daemon.decide("/check", check)
        except Error as error:
            if plainer := self._instead_of(check, error, policy_varies):
                return self.ask(plainer, policy_varies)
            return self._cope(check, error, breaker)
        breaker.answered()
        return self._obey(decision, check.get("cost"))

    async def aask(self, check: Fields, policy_varies: bool) -> Admission | Denial:
        breaker = self._loop_breaker
        try:
            breaker.consult()
            decision = await self.daemon.acheck(check, lambda unclaimed: self._drop(unclaimed, check.get("cost")))
        except Error as error:
            if plainer := self._instead_of(check, error, policy_varies):
                return await self.aask(plainer, policy_varies)
            return self._cope(check, error, breaker)
        breaker.answered()
        return self._obey(decision, check.get("cost"))

    def _obey(self, decision: Decision, cost: int | None) -> Admission | Denial:
        if not decision.allowed:
            return Denial(decision)
        free = decision.free or cost == 0  # an older daemon does not say
        flight = None if free else self._begin_flight(decision.policy, decision.tag)
        return Admission(decision, free, flight, self.daemon.hold(decision) if decision.lease else None)

    def _drop(self, decision: Decision, cost: int | None) -> None:
        """Ends a request that was cancelled in its check. The daemon must hear of the end of all that it allows."""
        if isinstance(admission := self._obey(decision, cost), Admission):
            if admission.flight:
                admission.flight.cancelled()
            if admission.lease:
                self.daemon.release_later(admission.lease, NEVER_RAN)

    def _instead_of(self, check: Fields, error: Error, policy_varies: bool) -> Fields | None:
        """Returns the check to make if a function's choice was refused, which would otherwise leave no limit."""
        if not isinstance(error, Refused):
            return None
        if error.code == "unknown_policy" and policy_varies and check["policy"] != "default":
            check = check | {"policy": "default"}
        elif error.code != "invalid_limits" or "limits" not in check:
            return None
        self._errors.tell(error)
        return without(check, ["limits"])

    def _cope(self, check: Fields, error: Error, breaker: Breaker) -> Admission | Denial:
        free, flight = check.get("cost") == 0, None
        if isinstance(error, Unavailable):
            breaker.failed(error)
            flight = None if free else self._begin_flight(check["policy"], "")
        else:
            breaker.answered()  # otherwise one client's bad keys would open the breaker for all
            if isinstance(error, Refused) and error.code == "invalid_key":  # failing open would let it skip its limit
                return Denial(None)
        self._errors.tell(error)
        return Admission(None, free, flight)

    def _begin_flight(self, policy: str, tag: str) -> Flight:
        reporter = self._reporter.get()
        reporter.admit(policy, tag)
        return Flight(reporter, policy, tag)
