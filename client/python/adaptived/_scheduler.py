import asyncio
import itertools

SLICE = 0.005
POLL_TURNS = 16  # between slices: enough to accept a connection, and to check its request


class Scheduler:
    """Starts admitted requests a slice of time at a time, and lets the event loop poll between slices.

    Without it a busy process runs a whole batch of handlers before it next reads a socket. The queue then
    forms before the check, where nothing can be refused or timed. With it the queue forms here.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._length = SLICE
        self._ends: float | None = None  # once a slice has begun
        self._started = 0  # requests, in the latest slice
        # In order of arrival. The server's bound on open requests is its bound.
        self._waiting: dict[object, asyncio.Future[None]] = {}

    async def enter(self) -> None:
        if self._waiting or self._is_spent():
            await self._wait()
        if self._ends is None:
            self._ends, self._started = self._loop.time() + self._length, 0
            self._loop.call_soon(self._end_slice, self._ends)
        self._started += 1

    def _is_spent(self) -> bool:
        return self._ends is not None and self._loop.time() > self._ends

    async def _wait(self) -> None:
        place = object()  # a request that is woken too late for a slice keeps its place
        try:
            while place not in self._waiting or self._is_spent():
                woken = self._waiting[place] = self._loop.create_future()
                await woken
        except asyncio.CancelledError:
            self._loop.call_soon(self._wake)  # it may have been the only one that was woken
            raise
        finally:
            del self._waiting[place]

    def _wake(self) -> None:
        """Wakes a few more requests than fitted in the latest slice. Waking a long queue would use up the slice."""
        for woken in itertools.islice(self._waiting.values(), self._started + self._started // 4 + 1):
            if not woken.done():
                woken.set_result(None)

    def _end_slice(self, ends: float) -> None:
        now = self._loop.time()
        self._poll(POLL_TURNS if now > ends else 0, now)

    def _poll(self, turns: int, since: float) -> None:
        """Lets the loop turn, and then opens the next slice."""
        paused = self._loop.time() - since
        if turns and paused < SLICE:
            self._loop.call_soon(self._poll, turns - 1, since)
            return
        # The slice is as long as the pause was, so that other work cannot starve new requests.
        self._length, self._ends = max(SLICE, paused), None
        self._wake()
