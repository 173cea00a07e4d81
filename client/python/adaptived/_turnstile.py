import asyncio

SLICE = 0.005
POLL_TURNS = 16  # between slices: enough to accept a connection, and to check its request


class Turnstile:
    """Starts admitted requests a slice of time at a time, and lets the event loop poll between slices.

    Without it a busy process runs a whole batch of handlers before it next reads a socket. The queue then
    forms before the check, where nothing can be refused or timed. With it the queue forms here.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._length = SLICE
        self._ends: float | None = None  # once a slice has begun
        self._reopened = asyncio.Event()  # the server's bound on open requests is the bound on its waiters

    async def enter(self) -> None:
        while self._ends is not None and self._loop.time() > self._ends:
            await self._reopened.wait()
        if self._ends is None:
            self._ends = self._loop.time() + self._length
            self._loop.call_soon(self._end_slice, self._ends)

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
        self._reopened.set()
        self._reopened.clear()
