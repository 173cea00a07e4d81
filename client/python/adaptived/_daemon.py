"""The calls to one daemon, from threads and from event loops. The clients and the middleware share them."""

import asyncio
import functools
import ssl
from collections.abc import Awaitable, Callable

from ._api import Decision, Error, Fields, Unavailable, decode, encode, release_fields, require_success, without
from ._asyncpool import AsyncPool
from ._batch import Batcher
from ._compat import Compat
from ._errors import Errors
from ._http import Endpoint, checked_timeout
from ._keeper import Keeper, Lease
from ._loop import PerLoop
from ._pool import Pool
from ._process import PerProcess


class Daemon:
    def __init__(self, url: str, token: str | None, timeout: float, tls: ssl.SSLContext | None, errors: Errors) -> None:
        self.endpoint = Endpoint(url, token, tls)
        self.timeout = checked_timeout(timeout)
        self.pool = Pool(self.endpoint, timeout)
        self.async_pool = AsyncPool(self.endpoint, timeout)
        self.compat = Compat(errors.announce)
        self._errors = errors
        self._batcher = PerLoop(functools.partial(Batcher, self.async_pool))
        self._keeper = PerProcess(functools.partial(Keeper, self.endpoint, errors.tell))

    def decide(self, path: str, fields: Fields) -> Decision:
        return self.compat.call(lambda unknown: decode(self.pool.post(path, _body(fields, unknown))))

    async def adecide(self, path: str, fields: Fields) -> Decision:
        async def send(unknown: set[str]) -> Decision:
            return decode(await self.async_pool.post(path, _body(fields, unknown)))

        return await self.compat.acall(send)

    def acheck(self, fields: Fields, on_unclaimed: Callable[[Decision], None] | None = None) -> Awaitable[Decision]:
        """Like adecide, but for a check, which may travel in a batch."""
        return self.compat.acall(lambda unknown: self._batcher.get().check(_body(fields, unknown), on_unclaimed))

    def hold(self, decision: Decision) -> Lease:
        """Renews the decision's lease until it is released. The release methods never raise an error."""
        lease = Lease(decision)
        self._keeper.get().hold(lease)
        return lease

    def release(self, lease: Lease, status: int | None) -> bool:
        """Returns whether the daemon took it at once."""
        body = self._stop_renewing(lease, status)
        try:
            require_success(self.pool.post("/release", body))
        except Error as error:
            self._retry(body, error)
            return False
        return True

    def release_soon(self, lease: Lease, status: int | None) -> asyncio.Future[Error | None]:
        """Like release, but for an event loop. It goes on even if nobody waits for it."""
        body = self._stop_renewing(lease, status)
        outcome = self._batcher.get().release(body)
        outcome.add_done_callback(lambda _: self._retry(body, outcome.result()))
        return outcome

    def release_later(self, lease: Lease, status: int | None) -> None:
        self._keeper.get().release(self._stop_renewing(lease, status))

    def _stop_renewing(self, lease: Lease, status: int | None) -> bytes:
        self._keeper.get().forget(lease)
        # Some servers allow any status. The daemon would reject one outside this range, and keep the lease.
        return encode(release_fields(lease.text, status if status and 100 <= status <= 599 else None))

    def _retry(self, release: bytes, error: Error | None) -> None:
        if error:
            self._errors.tell(error)
        if isinstance(error, Unavailable):
            self._keeper.get().release(release)


def _body(fields: Fields, unknown: set[str]) -> bytes:
    return encode(without(fields, unknown) if unknown else fields)
