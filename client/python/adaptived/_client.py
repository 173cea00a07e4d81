import ssl
from typing import Self

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Subject, decode, encode
from ._asyncpool import AsyncPool
from ._compat import Compat
from ._http import Endpoint, checked_timeout
from ._pool import Pool
from ._route import Route


class Client:
    """Calls one daemon. It is safe across threads and forks, and never repeats a call that may have been charged.

    Each call takes one key, or a list of 1 to 16 Requests that pass or fail together.
    It raises Unavailable or Refused if there is no decision.

    check and peek may be told the request's method and path, and its route, which is a template such as
    "/users/{id}". A route may be shown in logs and metrics, so it must hold no client's text.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._pool = Pool(Endpoint(url, token, tls), checked_timeout(timeout))
        self._compat = Compat()

    def check(
        self, key: Subject, policy: str = "default", cost: int = 1, *, method: str = "", path: str = "", route: str = ""
    ) -> Decision:
        """Spends the cost, if every limit allows it."""
        return self._check(key, policy, cost, Route(method, path, route), peek=False)

    def peek(
        self, key: Subject, policy: str = "default", cost: int = 1, *, method: str = "", path: str = "", route: str = ""
    ) -> Decision:
        """Answers as check would, and spends nothing."""
        return self._check(key, policy, cost, Route(method, path, route), peek=True)

    def charge(self, key: Subject, policy: str = "default", cost: int = 1) -> Decision:
        """Records a cost that is already spent, past the limits too. It is never denied."""
        return decode(self._pool.post("/charge", encode(key, policy, cost)))

    def refund(self, key: Subject, policy: str = "default", cost: int = 1) -> Decision:
        """Gives the cost back, to a debt first, and never past a limit's capacity."""
        return decode(self._pool.post("/refund", encode(key, policy, cost)))

    def _check(self, key: Subject, policy: str, cost: int, route: Route, *, peek: bool) -> Decision:
        def send(with_routes: bool) -> Decision:
            return decode(
                self._pool.post("/check", encode(key, policy, cost, route if with_routes else None, peek=peek))
            )

        return self._compat.call(send)

    def close(self) -> None:
        """Closes the kept connections."""
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncClient:
    """Client for asyncio."""

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._pool = AsyncPool(Endpoint(url, token, tls), checked_timeout(timeout))
        self._compat = Compat()

    async def check(
        self, key: Subject, policy: str = "default", cost: int = 1, *, method: str = "", path: str = "", route: str = ""
    ) -> Decision:
        """See Client.check."""
        return await self._check(key, policy, cost, Route(method, path, route), peek=False)

    async def peek(
        self, key: Subject, policy: str = "default", cost: int = 1, *, method: str = "", path: str = "", route: str = ""
    ) -> Decision:
        """See Client.peek."""
        return await self._check(key, policy, cost, Route(method, path, route), peek=True)

    async def charge(self, key: Subject, policy: str = "default", cost: int = 1) -> Decision:
        """See Client.charge."""
        return decode(await self._pool.post("/charge", encode(key, policy, cost)))

    async def refund(self, key: Subject, policy: str = "default", cost: int = 1) -> Decision:
        """See Client.refund."""
        return decode(await self._pool.post("/refund", encode(key, policy, cost)))

    async def _check(self, key: Subject, policy: str, cost: int, route: Route, *, peek: bool) -> Decision:
        async def send(with_routes: bool) -> Decision:
            return decode(
                await self._pool.post("/check", encode(key, policy, cost, route if with_routes else None, peek=peek))
            )

        return await self._compat.acall(send)

    async def aclose(self) -> None:
        """Closes the running loop's kept connections."""
        self._pool.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
