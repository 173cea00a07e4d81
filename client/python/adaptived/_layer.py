"""The core of every middleware, dependency and decorator: one check of a request, by an application's options."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Generic, TypeAlias, TypedDict, TypeVar

from ._api import Decision, Limits
from ._check import Cost, Key, Policy, build_check
from ._denial import Denial
from ._guard import Admission, Guard
from ._head import Head
from ._loop import PerLoop
from ._queue import LagClock
from ._scheduler import Scheduler
from ._visit import Visit

R = TypeVar("R")  # a framework's request
A = TypeVar("A")  # its answer
T = TypeVar("T")

Choice: TypeAlias = T | Callable[[R], T | Awaitable[T]]


class Defaults(TypedDict, Generic[R, A], total=False):
    """The options that all the limits of an application may share."""

    key: Choice[Key, R]
    skip: Callable[[R], object] | None
    refusal: Callable[[R, Decision], A | Awaitable[A | None] | None] | None


class Options(Defaults[R, A], total=False):
    policy: Choice[Policy, R]
    cost: Choice[Cost, R]
    limits: Choice[Limits | None, R]


_CHOICES = "skip", "key", "policy", "cost", "limits"  # in the order of their calls

_loops = PerLoop(lambda: (LagClock(), Scheduler()))


def require_known(options: Mapping[str, object], kind: type = Options) -> None:
    if unknown := options.keys() - kind.__annotations__.keys():
        raise TypeError(f"adaptived: {min(unknown)!r} is not an option here")


class Layer(Generic[R, A]):
    """check and acheck return the answer to refuse a request with, or None once its handler may run."""

    def __init__(self, guard: Guard, options: Mapping[str, Any], usual_refusal: Callable[[Denial], A]) -> None:
        require_known(options)
        self._guard = guard
        self._values = {name: options[name] for name in _CHOICES if name in options and not callable(options[name])}
        self._functions = {name: options[name] for name in _CHOICES if callable(options.get(name))}
        self._custom_refusal = options.get("refusal")
        self._usual_refusal = usual_refusal

    def check(self, visit: Visit, request: R, head: Head) -> A | None:
        visit.watch.pause()
        try:
            verdict = self._ask(request, head)
            if delay := self._record(visit, verdict):
                time.sleep(delay)
        except BaseException as error:
            if not isinstance(error, Exception):  # such as gevent's timeout
                visit.give_up()
            raise
        finally:
            visit.watch.resume()
        if not isinstance(verdict, Denial):
            return None
        custom: A | None = _plain(self._write_refusal(request, verdict))
        return self._usual_refusal(verdict) if custom is None else custom

    async def acheck(self, visit: Visit, request: R, head: Head) -> A | None:
        lag, scheduler = _loops.get()
        try:
            before = lag.read()
            visit.watch.pause()
            try:
                verdict = await self._aask(request, head)
            finally:
                visit.watch.resume(queued=lag.read() - before)
            if delay := self._record(visit, verdict):
                visit.watch.pause()
                try:
                    await asyncio.sleep(delay)
                finally:
                    visit.watch.resume()
            if isinstance(verdict, Admission) and not verdict.free:  # a health probe does not queue
                await scheduler.enter()
        except asyncio.CancelledError:
            visit.give_up()
            raise
        if not isinstance(verdict, Denial):
            return None
        custom: A | None = await _awaited(self._write_refusal(request, verdict))
        return self._usual_refusal(verdict) if custom is None else custom

    def _ask(self, request: R, head: Head) -> Admission | Denial:
        chosen = self._values.copy()
        for name, function in self._functions.items():
            if chosen.get("skip"):
                break
            try:
                chosen[name] = _plain(function(request))
            except Exception:
                if not head.preflight:  # a preflight has no credentials, so it gets the default
                    raise
        if chosen.pop("skip", False):
            return _SKIPPED
        return self._guard.ask(build_check(head, **chosen), "policy" in self._functions)

    async def _aask(self, request: R, head: Head) -> Admission | Denial:
        chosen = self._values.copy()
        for name, function in self._functions.items():
            if chosen.get("skip"):
                break
            try:
                chosen[name] = await _awaited(function(request))
            except Exception:
                if not head.preflight:
                    raise
        if chosen.pop("skip", False):
            return _SKIPPED
        return await self._guard.aask(build_check(head, **chosen), "policy" in self._functions)

    def _record(self, visit: Visit, verdict: Admission | Denial) -> float:
        """Returns the delay to wait out."""
        visit.note(verdict.decision)
        if isinstance(verdict, Denial):
            visit.skip_report()
            return 0
        visit.admit(verdict, self._guard.daemon)
        return verdict.decision.delay if verdict.decision else 0

    def _write_refusal(self, request: R, denial: Denial) -> Any:
        if self._custom_refusal and denial.decision is not None:
            return self._custom_refusal(request, denial.decision)
        return None


_SKIPPED = Admission(None, free=True)


def _plain(value: Any) -> Any:
    if inspect.isawaitable(value):
        raise TypeError("adaptived: under WSGI, the functions among the options must not be async")
    return value


async def _awaited(value: Any) -> Any:
    return await value if hasattr(value, "__await__") else value
