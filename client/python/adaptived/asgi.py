"""Protects an ASGI application on asyncio, before its framework sees a request."""

import ssl
import sys
from collections.abc import Callable
from typing import Unpack

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error
from ._asgi_exchange import App, Receive, Scope, Send, follow
from ._denial import Denial
from ._guard import Guard
from ._head import from_scope, starlette_template
from ._layer import Layer, Options
from ._visit import Visit

__all__ = ["Middleware", "decision"]


class Middleware:
    """Checks each HTTP request, sets the rate-limit headers, and answers 429 or waits out a leaky bucket's delay.

    It fails open, and reports latencies and 5xx answers in the background, which lets the limits follow the load.
    policy, key, cost and limits may be functions of the scope, as skip is. Without a key, it is the peer's address.
    refusal takes the scope and the decision, and returns an ASGI application, or None for the usual 429.
    Each function may be async.
    """

    def __init__(
        self,
        app: App,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
        **options: Unpack[Options[Scope, App]],
    ) -> None:
        self.app = app
        self._layer = Layer[Scope, App](Guard(url, token, timeout, tls, on_error), options, _refusal)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await follow(self._check_and_run, scope, receive, send)
        else:
            await self.app(scope, receive, send)

    async def _check_and_run(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            refusal = await self._layer.acheck(Visit.of(scope), scope, from_scope(scope, starlette_template(scope)))
        except Exception as error:
            if "starlette.exceptions" not in sys.modules:
                raise
            refusal = _handled_by(scope.get("app", self.app), error)
        await (self.app if refusal is None else refusal)(scope, receive, send)


def decision(scope: Scope) -> Decision | None:
    """Returns the decision that let the request in. There is none if it was skipped, or its check failed open."""
    return Visit.decision_in(scope)


def _refusal(denial: Denial) -> App:
    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        body, headers = denial.content()
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": denial.status.value, "headers": encoded})
        await send({"type": "http.response.body", "body": body})

    return app


def _handled_by(app: object, error: Exception) -> App:
    """Starlette's exception handlers run inside its middleware. This gives them a key function's HTTPException too."""
    from starlette.middleware.exceptions import ExceptionMiddleware

    async def fail(scope: Scope, receive: Receive, send: Send) -> None:
        raise error

    handlers = getattr(app, "exception_handlers", {})
    # Those for any error run outside all middleware, and get what is raised here.
    return ExceptionMiddleware(fail, {kind: handlers[kind] for kind in handlers if kind not in (500, Exception)})
