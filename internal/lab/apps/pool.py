import asyncio
import heapq
import random
import time

SPREAD = 0.4


class Pool:
    """Workers behind one queue. They are booked ahead, so late timers do not lower the capacity."""

    def __init__(self, workers: int, mean: float) -> None:
        self.free_at, self.mean = [0.0] * workers, mean

    async def work(self) -> None:
        now = time.monotonic()
        done = max(now, self.free_at[0]) + self.mean * random.lognormvariate(-(SPREAD**2) / 2, SPREAD)
        heapq.heapreplace(self.free_at, done)
        await asyncio.sleep(done - now)
