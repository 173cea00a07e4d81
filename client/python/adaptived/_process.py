import os
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class PerProcess(Generic[T]):
    """A value that is made anew after a fork, as sockets, locks and threads must be.

    It goes by the process's id, because servers that fork from C do not run Python's fork hooks.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._held = os.getpid(), make()

    def get(self) -> T:
        if self._held[0] != os.getpid():
            self._held = os.getpid(), self._make()
        return self._held[1]
