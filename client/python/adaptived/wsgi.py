"""Protects a WSGI application, before its framework sees a request."""

import ssl
from collections.abc import Callable, Iterable
from typing import Unpack
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error
from ._denial import Denial
from ._guard import Guard
from ._head import from_environ
from ._layer import Layer, Options
from ._visit import Visit
from ._wsgi_exchange import follow

__all__ = ["Middleware", "decision"]


class Middleware:
    """Checks each request, sets the rate-limit headers, and answers 429 or waits out a leaky bucket's delay.

    It fails open, and reports latencies and 5xx answers in the background, which lets the limits follow the load.
    policy, key, cost and limits may be functions of the environ, as skip is. Without a key, it is the peer's address.
    refusal takes the environ and the decision, and returns a WSGI application, or None for the usual 429.
    """

    def __init__(
        self,
        app: WSGIApplication,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
        **options: Unpack[Options[WSGIEnvironment, WSGIApplication]],
    ) -> None:
        self.app = app
        self._layer = Layer[WSGIEnvironment, WSGIApplication](
            Guard(url, token, timeout, tls, on_error), options, _refusal
        )

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        return follow(self._check_and_run, environ, start_response)

    def _check_and_run(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        refusal = self._layer.check(Visit.of(environ), environ, from_environ(environ))
        return (self.app if refusal is None else refusal)(environ, start_response)


def decision(environ: WSGIEnvironment) -> Decision | None:
    """Returns the decision that let the request in. There is none if it was skipped, or its check failed open."""
    return Visit.decision_in(environ)


def _refusal(denial: Denial) -> WSGIApplication:
    def app(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        body, headers = denial.content()
        start_response(f"{denial.status.value} {denial.status.phrase}", list(headers.items()))
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]

    return app
