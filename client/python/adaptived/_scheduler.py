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
        self._waiting: dict[asyncio.Event, None] = {}  # in order; the server's bound on open requests is its bound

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
        woken = asyncio.Event()
        self._waiting[woken] = None
        try:
            await woken.wait()
            while self._is_spent():
                woken.clear()
                await woken.wait()
        except asyncio.CancelledError:
            self._loop.call_soon(self._wake)  # it may have been the only one that was woken
            raise
        finally:
            del self._waiting[woken]

    def _wake(self) -> None:
        """Wakes a few more requests than fitted in the latest slice. Waking a long queue would use up the slice."""
        for woken in itertools.islice(self._waiting, self._started + self._started // 4 + 1):
            woken.set()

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
