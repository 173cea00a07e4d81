"""Gathers the checks and releases that an event loop makes in one turn into one call."""

import asyncio
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ._api import Decision, Error, Refused, Unavailable, decode, decode_batch, require_success
from ._asyncpool import AsyncPool
from ._compat import RETRY_AFTER

# The daemon takes more, but all of a batch must be decided within one timeout.
MAX_CALLS = 32
MAX_BYTES = 256 << 10


class _Check(NamedTuple):
    body: bytes
    outcome: asyncio.Future[Decision | Error]
    on_unclaimed: Callable[[Decision], None] | None

    def settle(self, outcome: Decision | Error) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)
        elif self.on_unclaimed and isinstance(outcome, Decision):
            self.on_unclaimed(outcome)


class _Release(NamedTuple):
    body: bytes
    outcome: asyncio.Future[Error | None]

    def settle(self, outcome: Error | None) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class _Batch:
    def __init__(self) -> None:
        self.checks: list[_Check] = []
        self.releases: list[_Release] = []
        self.calls = self.size = 0

    def encode(self) -> bytes:
        body = b'{"checks":[%b]' % b",".join([check.body for check in self.checks])
        if self.releases:  # the daemon reads a batch faster without the field
            body += b',"releases":[%b]' % b",".join([release.body for release in self.releases])
        return body + b"}"

    def fail(self, error: Error) -> None:
        for check in self.checks:
            check.settle(error)
        for release in self.releases:
            release.settle(error)


class Batcher:
    """Serves one loop. A batch is sent on the loop's next turn, without waiting for the answers to earlier ones.

    Each waiting call belongs to an open request, so the server's bound on those is the bound on the batches.
    """

    def __init__(self, pool: AsyncPool) -> None:
        self._pool = pool
        self._loop = asyncio.get_running_loop()
        self._filling: _Batch | None = None
        self._tasks: set[asyncio.Task[None]] = set()  # the loop holds them only weakly
        self._retry_at = -math.inf

    async def check(self, body: bytes, on_unclaimed: Callable[[Decision], None] | None) -> Decision:
        """If the caller is cancelled, the check goes on, and its decision goes to on_unclaimed."""
        check = _Check(body, self._loop.create_future(), on_unclaimed)
        self._make_room(body).checks.append(check)
        try:
            outcome = await check.outcome
        except asyncio.CancelledError:
            if not check.outcome.cancelled():  # the answer came in the same turn
                check.settle(check.outcome.result())
            raise
        if isinstance(outcome, Error):
            raise outcome.with_traceback(None)  # a whole batch may share it
        return outcome

    def release(self, body: bytes) -> asyncio.Future[Error | None]:
        release = _Release(body, self._loop.create_future())
        self._make_room(body).releases.append(release)
        return release.outcome

    def _make_room(self, body: bytes) -> _Batch:
        batch = self._filling
        if batch is None or batch.calls == MAX_CALLS or batch.size + len(body) > MAX_BYTES:
            batch = self._filling = _Batch()
            task = asyncio.Task(self._send(batch))  # an eager task factory would send it while it is empty
            self._tasks.add(task)
            task.add_done_callback(functools.partial(self._forget, batch))
        batch.calls += 1
        batch.size += len(body)
        return batch

    def _seal(self, batch: _Batch) -> None:
        if self._filling is batch:
            self._filling = None

    def _forget(self, batch: _Batch, task: asyncio.Task[None]) -> None:
        self._seal(batch)
        self._tasks.discard(task)
        if task.cancelled() or task.exception():
            batch.fail(Unavailable(f"the call was cut short: {'cancelled' if task.cancelled() else task.exception()}"))

    async def _send(self, batch: _Batch) -> None:
        self._seal(batch)
        if batch.calls == 1:
            await (self._check_alone(*batch.checks) if batch.checks else self._release_alone(*batch.releases))
        elif time.monotonic() < self._retry_at or not await self._send_together(batch):
            await asyncio.gather(*map(self._release_alone, batch.releases), *map(self._check_alone, batch.checks))

    async def _send_together(self, batch: _Batch) -> bool:
        """Returns False if the whole batch was refused, as by an older daemon. Then nothing was charged."""
        try:
            outcomes = decode_batch(await self._pool.post("/batch", batch.encode()), len(batch.checks))
        except Refused:
            self._retry_at = time.monotonic() + RETRY_AFTER
            return False
        except Unavailable as error:
            batch.fail(error)
            return True
        for release in batch.releases:
            release.settle(None)
        for check, outcome in zip(batch.checks, outcomes, strict=True):
            check.settle(outcome)
        return True

    async def _check_alone(self, check: _Check) -> None:
        try:
            check.settle(decode(await self._pool.post("/check", check.body)))
        except Error as error:
            check.settle(error)

    async def _release_alone(self, release: _Release) -> None:
        try:
            require_success(await self._pool.post("/release", release.body))
            release.settle(None)
        except Error as error:
            release.settle(error)
