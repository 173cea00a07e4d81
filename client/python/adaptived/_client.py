import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Iterator
from typing import Self

from ._api import (
    DEFAULT_TIMEOUT,
    DEFAULT_URL,
    Answer,
    Decision,
    Limits,
    Refused,
    Subject,
    encode,
    release_fields,
    require_success,
    subject_fields,
)
from ._daemon import Daemon
from ._errors import Errors
from ._keeper import NEVER_RAN
from ._route import Route


class Client:
    """Calls one daemon. It is safe across threads and forks, and never repeats a call that may have been charged.

    Each call takes one key, or a list of 1 to 16 Requests that pass or fail together.
    It raises Unavailable or Refused if there is no decision.
    limits replaces the policy's rates for this call, by the names of its limits: {"day": "5000/day"}.

    check and peek may be told the request's method and path, and its route, which is a template such as
    "/users/{id}". A route may be shown in logs and metrics, so it must hold no client's text.
    Without a cost, they use that of the daemon's rule for the path, or else 1.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._daemon = Daemon(url, token, timeout, tls, Errors(None))

    def check(
        self,
        key: Subject,
        policy: str = "default",
        cost: int | None = None,
        *,
        limits: Limits | None = None,
        method: str = "",
        path: str = "",
        route: str = "",
    ) -> Decision:
        """Spends the cost, if every limit allows it."""
        fields = subject_fields(key, policy, cost, limits) | Route(method, path, route).fields()
        return self._daemon.decide("/check", fields)

    def peek(
        self,
        key: Subject,
        policy: str = "default",
        cost: int | None = None,
        *,
        limits: Limits | None = None,
        method: str = "",
        path: str = "",
        route: str = "",
    ) -> Decision:
        """Answers as check would, and spends nothing."""
        fields = subject_fields(key, policy, cost, limits) | Route(method, path, route).fields()
        return self._daemon.decide("/check", fields | {"peek": True})

    def charge(self, key: Subject, policy: str = "default", cost: int = 1, *, limits: Limits | None = None) -> Decision:
        """Records a cost that is already spent, past the limits too. It is never denied."""
        return self._daemon.decide("/charge", subject_fields(key, policy, cost, limits))

    def refund(self, key: Subject, policy: str = "default", cost: int = 1, *, limits: Limits | None = None) -> Decision:
        """Gives the cost back, to a debt first, and never past a limit's capacity."""
        return self._daemon.decide("/refund", subject_fields(key, policy, cost, limits))

    def release(self, lease: str, status: int | None = None) -> None:
        """Ends a decision's lease, if it has one. Without the request's HTTP status, its attempt stays counted."""
        if lease:
            require_success(self._daemon.pool.post("/release", encode(release_fields(lease, status))))

    def renew(self, lease: str) -> bool:
        """Extends a lease by its full time. Returns False if it has expired or been released."""
        return _renewed(self._daemon.pool.post("/renew", encode({"lease": lease})))

    @contextlib.contextmanager
    def hold(self, decision: Decision) -> Iterator[None]:
        """Renews a decision's lease, if it has one, and releases it when the block ends. Failures are logged."""
        lease = self._daemon.hold(decision) if decision.lease else None
        try:
            yield
        finally:
            if lease:
                self._daemon.release(lease, None)

    def close(self) -> None:
        """Closes the kept connections."""
        self._daemon.pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient:
    """Client for asyncio. The checks that are made in one turn of the loop travel in one call."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._daemon = Daemon(url, token, timeout, tls, Errors(None))

    async def check(
        self,
        key: Subject,
        policy: str = "default",
        cost: int | None = None,
        *,
        limits: Limits | None = None,
        method: str = "",
        path: str = "",
        route: str = "",
    ) -> Decision:
        """See Client.check."""
        fields = subject_fields(key, policy, cost, limits) | Route(method, path, route).fields()
        return await self._daemon.acheck(fields, self._release_unclaimed)

    async def peek(
        self,
        key: Subject,
        policy: str = "default",
        cost: int | None = None,
        *,
        limits: Limits | None = None,
        method: str = "",
        path: str = "",
        route: str = "",
    ) -> Decision:
        """See Client.peek."""
        fields = subject_fields(key, policy, cost, limits) | Route(method, path, route).fields()
        return await self._daemon.acheck(fields | {"peek": True})

    async def charge(
        self, key: Subject, policy: str = "default", cost: int = 1, *, limits: Limits | None = None
    ) -> Decision:
        """See Client.charge."""
        return await self._daemon.adecide("/charge", subject_fields(key, policy, cost, limits))

    async def refund(
        self, key: Subject, policy: str = "default", cost: int = 1, *, limits: Limits | None = None
    ) -> Decision:
        """See Client.refund."""
        return await self._daemon.adecide("/refund", subject_fields(key, policy, cost, limits))

    async def release(self, lease: str, status: int | None = None) -> None:
        """See Client.release."""
        if lease:
            require_success(await self._daemon.async_pool.post("/release", encode(release_fields(lease, status))))

    async def renew(self, lease: str) -> bool:
        """See Client.renew."""
        return _renewed(await self._daemon.async_pool.post("/renew", encode({"lease": lease})))

    @contextlib.asynccontextmanager
    async def hold(self, decision: Decision) -> AsyncIterator[None]:
        """See Client.hold."""
        lease = self._daemon.hold(decision) if decision.lease else None
        try:
            yield
        finally:
            if lease:
                await asyncio.shield(self._daemon.release_soon(lease, None))

    async def aclose(self) -> None:
        """Closes the running loop's kept connections."""
        self._daemon.async_pool.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def _release_unclaimed(self, decision: Decision) -> None:
        if decision.lease:
            self._daemon.release_later(self._daemon.hold(decision), NEVER_RAN)


def _renewed(answer: Answer) -> bool:
    try:
        require_success(answer)
    except Refused as error:
        if error.code == "lease_ended":
            return False
        raise
    return True
