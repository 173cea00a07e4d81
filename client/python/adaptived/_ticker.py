import threading
import time
from collections.abc import Callable

EVERY = 0.05


class Ticker:
    """Calls a function from a thread, again and again until it returns False. So the thread needs no closing."""

    def __init__(self, name: str, tick: Callable[[], bool]) -> None:
        self._name = name
        self._tick = tick
        self._lock = threading.Lock()
        self._wanted = self._running = False

    def wake(self) -> None:
        """Asks for at least one more call."""
        if self._wanted and self._running:
            return
        with self._lock:
            was_running, self._wanted, self._running = self._running, True, True
        if not was_running:
            try:
                threading.Thread(target=self._run, name=self._name, daemon=True).start()
            except RuntimeError:  # no thread is to be had; the next request tries again
                self._running = False

    def _run(self) -> None:
        while True:
            time.sleep(EVERY)
            self._wanted = False
            more = self._tick()
            with self._lock:
                if not more and not self._wanted:
                    self._running = False
                    return
