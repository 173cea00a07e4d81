"""Protects an ASGI application on asyncio, such as FastAPI's, Starlette's or Django's."""

import asyncio
import inspect
import ssl
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any, TypeAlias, TypeVar

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error, Request, decode, encode
from ._asyncpool import AsyncPool
from ._guard import Admission, Denial, Guard
from ._http import Endpoint, checked_timeout
from ._question import Cost, Key, Policy, question
from ._queue import LagClock
from ._route import Route, requote
from ._stopwatch import Stopwatch
from ._turnstile import Turnstile

__all__ = ["Middleware"]

# As the frameworks declare them.
Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

T = TypeVar("T", bound=Key | Cost)
Choice: TypeAlias = T | Callable[[Scope], T | Awaitable[T]]


class Middleware:
    """Checks each HTTP request, sets the rate-limit headers, and answers 429 or waits out a leaky bucket's delay.

    It fails open, and reports latencies and 5xx answers in the background, which lets the limits follow the load.
    policy, key and cost may be functions of the scope, plain or async. Without a key, it is the peer's address.
    """

    def __init__(
        self,
        app: App,
        url: str = DEFAULT_URL,
        *,
        policy: Choice[Policy] = None,
        key: Choice[Key] = None,
        cost: Choice[Cost] = 1,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
    ) -> None:
        self.app = app
        self._policy, self._key, self._cost = policy, key, cost
        endpoint = Endpoint(url, token, tls)
        self._pool = AsyncPool(endpoint, checked_timeout(timeout))
        self._guard = Guard(endpoint, on_error)
        self._on_loop: tuple[LagClock, Turnstile] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        lag, turnstile = self._for_running_loop()
        before = lag.read()
        verdict = await self._judge(scope)
        if isinstance(verdict, Denial):
            headers = _encode(verdict.headers)
            await send({"type": "http.response.start", "status": verdict.status.value, "headers": headers})
            await send({"type": "http.response.body", "body": verdict.body})
            return
        queued = lag.read() - before
        flight = self._guard.admit(verdict)
        watch = Stopwatch(flight, queued)
        try:
            if verdict.delay:
                with watch.paused():
                    await asyncio.sleep(verdict.delay)
            await turnstile.enter()
        except asyncio.CancelledError:
            flight.cancelled(watch.read(), timed=False)
            raise
        await _Exchange(receive, send, verdict.headers, watch).run(self.app, scope)

    def _for_running_loop(self) -> tuple[LagClock, Turnstile]:
        loop, held = asyncio.get_running_loop(), self._on_loop
        if held is None or held[0].loop is not loop:  # a test client runs a new one for each request
            if held:
                held[0].stop()
            held = self._on_loop = LagClock(loop), Turnstile(loop)
        return held

    async def _judge(self, scope: Scope) -> Admission | Denial:
        request = question(
            await _choose(self._key, scope),
            await _choose(self._policy, scope),
            await _choose(self._cost, scope),
            scope["client"][0] if scope.get("client") else None,
        )
        # The check outlasts a cancelled request, since the daemon must hear of the end of all that it allows.
        asking = asyncio.create_task(self._ask(request, _route(scope)))
        try:
            return await asyncio.shield(asking)
        except asyncio.CancelledError:
            asking.add_done_callback(self._drop)
            raise

    def _drop(self, asking: asyncio.Task[Admission | Denial]) -> None:
        if not asking.cancelled() and isinstance(verdict := asking.result(), Admission):
            self._guard.admit(verdict).cancelled(0, timed=False)

    async def _ask(self, request: Request, route: Route) -> Admission | Denial:
        async def check(with_routes: bool) -> Decision:
            body = encode(request.key, request.policy, request.cost, route if with_routes else None)
            return decode(await self._pool.post("/check", body))

        try:
            self._guard.consult_breaker()
            return self._guard.obey(await self._guard.compat.acall(check))
        except Error as error:
            if callable(self._policy) and (other := self._guard.instead_of(request, error)):
                return await self._ask(other, route)
            return self._guard.cope(request, error)


class _Exchange:
    """One admitted request, timed until its answer begins."""

    def __init__(self, receive: Receive, send: Send, headers: list[tuple[str, str]], watch: Stopwatch) -> None:
        self._outer_receive, self._outer_send = receive, send
        self._headers = _encode(headers)
        self._watch = watch
        self._uploading = True

    async def run(self, app: App, scope: Scope) -> None:
        try:
            await app(scope, self._receive, self._send)
        except asyncio.CancelledError:
            self._watch.client_left = True
            raise
        finally:
            # This does nothing once an answer has begun. Without one, the server answers 500.
            self._watch.stop(failed=True)

    async def _receive(self) -> Message:
        if self._uploading:
            with self._watch.paused():
                message = await self._outer_receive()
            self._uploading = message.get("more_body", False)
        else:  # a task is listening for the client to leave, while the work goes on
            message = await self._outer_receive()
        if message["type"] == "http.disconnect":
            self._watch.client_left = True
        return message

    async def _send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self._watch.stop(failed=message["status"] >= 500)
            headers = list(message.get("headers", ()))
            own = {name.lower() for name, _ in headers}
            message = {**message, "headers": headers + [h for h in self._headers if h[0] not in own]}
        await self._outer_send(message)


def _route(scope: Scope) -> Route:
    template = getattr(scope.get("route"), "path", "")
    # A catch-all stands for many routes. So does a template under one of Starlette's mounts, as it lacks the prefix.
    if not isinstance(template, str) or template.endswith("/") or ":path}" in template or "app_root_path" in scope:
        template = ""
    return Route(scope.get("method", ""), requote(scope.get("path", ""), "utf-8"), template)


async def _choose(choice: Choice[T], scope: Scope) -> T:
    value = choice(scope) if callable(choice) else choice
    return await value if inspect.isawaitable(value) else value


def _encode(headers: list[tuple[str, str]]) -> list[tuple[bytes, bytes]]:
    return [(name.encode("latin-1"), value.encode("latin-1")) for name, value in headers]
