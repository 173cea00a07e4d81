import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class PerLoop(Generic[T]):
    """A value for each event loop that is still open. A test client runs a new loop for each request."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._held: dict[asyncio.AbstractEventLoop, T] = {}

    def get(self) -> T:
        loop = asyncio.get_running_loop()
        if (value := self._held.get(loop)) is None:
            for other in list(self._held):
                if other.is_closed():
                    self._held.pop(other, None)
            value = self._held[loop] = self._make()
        return value
