"""Asks the daemon about a request, and says what to do with it however the call went."""

import ssl
from collections.abc import Callable
from typing import NamedTuple

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error, Fields, Refused, Unavailable, without
from ._breaker import Breaker
from ._daemon import Daemon
from ._denial import Denial
from ._errors import Errors
from ._keeper import NEVER_RAN, Lease
from ._pending import PendingReport
from ._process import PerProcess
from ._reporter import Reporter


class Admission(NamedTuple):
    decision: Decision | None  # there is none if the check failed open
    free: bool
    pending: PendingReport | None = None  # if there is to be a report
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
        # The breaker's probe blocks a whole worker thread, so the longer the timeout, the rarer the probes.
        self._thread_breaker, self._loop_breaker = Breaker(5 * timeout), Breaker()

    def ask(self, check: Fields, policy_varies: bool) -> Admission | Denial:
        breaker = self._thread_breaker
        try:
            breaker.consult()
            decision = self.daemon.decide("/check", check)
        except Error as error:
            if fallback := self._fallback(check, error, policy_varies):
                return self.ask(fallback, policy_varies)
            return self._from_error(check, error, breaker)
        breaker.answered()
        return self._from_decision(decision, check.get("cost"))

    async def aask(self, check: Fields, policy_varies: bool) -> Admission | Denial:
        breaker = self._loop_breaker
        try:
            breaker.consult()
            decision = await self.daemon.acheck(check, lambda unclaimed: self._drop(unclaimed, check.get("cost")))
        except Error as error:
            if fallback := self._fallback(check, error, policy_varies):
                return await self.aask(fallback, policy_varies)
            return self._from_error(check, error, breaker)
        breaker.answered()
        return self._from_decision(decision, check.get("cost"))

    def _from_decision(self, decision: Decision, cost: int | None) -> Admission | Denial:
        if not decision.allowed:
            return Denial(decision)
        free = decision.free or cost == 0  # an older daemon does not say
        pending = None if free else self._begin_report(decision.policy, decision.tag)
        return Admission(decision, free, pending, self.daemon.hold(decision) if decision.lease else None)

    def _drop(self, decision: Decision, cost: int | None) -> None:
        """Ends a request that was cancelled in its check. If it was allowed, the daemon counts it in flight."""
        if isinstance(admission := self._from_decision(decision, cost), Admission):
            if admission.pending:
                admission.pending.cancelled()
            if admission.lease:
                self.daemon.release_later(admission.lease, NEVER_RAN)

    def _fallback(self, check: Fields, error: Error, policy_varies: bool) -> Fields | None:
        """Returns a check with the defaults in place of a rejected policy or limits. Failing open would skip both."""
        if not isinstance(error, Refused):
            return None
        if error.code == "unknown_policy" and policy_varies and check["policy"] != "default":
            check = check | {"policy": "default"}
        elif error.code != "invalid_limits" or "limits" not in check:
            return None
        self._errors.tell(error)
        return without(check, ["limits"])

    def _from_error(self, check: Fields, error: Error, breaker: Breaker) -> Admission | Denial:
        free, pending = check.get("cost") == 0, None
        if isinstance(error, Unavailable):
            breaker.failed(error)
            pending = None if free else self._begin_report(check["policy"], "")
        else:
            breaker.answered()  # otherwise one client's bad keys would open the breaker for all
            if isinstance(error, Refused) and error.code == "invalid_key":  # failing open would let it skip its limit
                return Denial(None)
        self._errors.tell(error)
        return Admission(None, free, pending)

    def _begin_report(self, policy: str, tag: str) -> PendingReport:
        reporter = self._reporter.get()
        reporter.admit(policy, tag)
        return PendingReport(reporter, policy, tag)
