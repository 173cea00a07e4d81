"""Limits FastAPI's routes with a dependency, which can use the application's own dependencies."""

import inspect
import ssl
from collections.abc import Awaitable, Callable
from typing import Any, Unpack

from fastapi import FastAPI, HTTPException, Response
from fastapi.params import Depends
from fastapi.requests import HTTPConnection

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error
from ._asgi_exchange import App, Receive, Scope, Send, follow
from ._denial import Denial
from ._guard import Guard
from ._head import from_scope, starlette_template
from ._layer import Defaults, Layer, Options, require_known
from ._visit import Visit

__all__ = ["Limiter", "decision"]

_SOLVED = "adaptived.solved"  # in the scope: the values of the options that are dependencies


class Limiter:
    """Makes the dependencies that check requests. key, skip and refusal are the defaults of each."""

    def __init__(
        self,
        app: FastAPI | None = None,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
        **defaults: Unpack[Defaults[Any, Response]],
    ) -> None:
        require_known(defaults, Defaults)
        self._guard = Guard(url, token, timeout, tls, on_error)
        self._defaults = defaults
        if app is not None:
            self.init_app(app)

    def init_app(self, app: FastAPI) -> None:
        """Lets the limiter see the application's answers, which a dependency cannot. It checks nothing."""
        app.add_middleware(_Follower)
        app.exception_handler(_Refusal)(_Refusal.handle)

    def limit(self, **options: Unpack[Options[Any, Response]]) -> Callable[..., Awaitable[Decision | None]]:
        """Returns a dependency that checks a request, for Depends on a route, a router or the application.

        policy, key, cost, limits and skip may each be a function of the request, plain or async, or a Depends.
        refusal takes the request and the decision, and returns a Response, or None for the usual 429.
        The dependency's value is the decision, or None if the request was skipped or its check failed open.
        """
        given = {**self._defaults, **options}
        needs = {name: option for name, option in given.items() if isinstance(option, Depends)}
        layer = Layer[HTTPConnection, Response](self._guard, given | {name: _reader(name) for name in needs}, _refusal)

        async def check(request: HTTPConnection, **solved: object) -> Decision | None:
            scope = request.scope
            scope[_SOLVED] = solved
            visit = Visit.of(scope)
            refusal = await layer.acheck(visit, request, from_scope(scope, starlette_template(scope)))
            if refusal is not None:
                raise _Refusal(refusal)
            return visit.decision

        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [inspect.Parameter(name, keyword, default=need) for name, need in needs.items()]
        parameters.append(inspect.Parameter("request", keyword, annotation=HTTPConnection))
        check.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return check


async def decision(request: HTTPConnection) -> Decision | None:
    """A dependency that gives the decision of a check that has been made, such as its router's or the middleware's."""
    return Visit.decision_in(request.scope)


class _Follower:
    def __init__(self, app: App) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] in ("http", "websocket"):
            await follow(self.app, scope, receive, send)
        else:
            await self.app(scope, receive, send)


class _Refusal(HTTPException):
    """It is an HTTPException, so a mounted application that has no handler for it still answers with its status."""

    def __init__(self, response: Response) -> None:
        super().__init__(response.status_code, "The request is over its limit.")
        self.response = response

    @staticmethod
    async def handle(_: HTTPConnection, refusal: "_Refusal") -> Response:
        return refusal.response


def _reader(name: str) -> Callable[[HTTPConnection], object]:
    return lambda request: request.scope[_SOLVED][name]


def _refusal(denial: Denial) -> Response:
    body, headers = denial.content()
    return Response(body, denial.status.value, headers)
