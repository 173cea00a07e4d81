"""Limits a Flask application inside its request context, where the session and the user are known."""

import functools
import ssl
from collections.abc import Callable
from typing import Any, TypeVar, Unpack, cast

from flask import Blueprint, Flask, Request, current_app, request
from flask.typing import ResponseReturnValue

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error
from ._denial import Denial
from ._guard import Guard
from ._head import from_environ
from ._layer import Defaults, Layer, Options, require_known
from ._visit import Visit
from ._wsgi_exchange import follow

__all__ = ["Limiter", "decision"]

View = TypeVar("View", bound=Callable[..., Any])


class Limiter:
    """The extension. It checks nothing until limit or limit_all is used. key, skip and refusal are their defaults.

    policy, key, cost and limits may be functions of the request, as skip is. Without a key, it is the peer's address.
    refusal takes the request and the decision, and returns what a view may return, or None for the usual 429.
    """

    def __init__(
        self,
        app: Flask | None = None,
        url: str = DEFAULT_URL,
        *,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
        **defaults: Unpack[Defaults[Request, ResponseReturnValue]],
    ) -> None:
        require_known(defaults, Defaults)
        self._guard = Guard(url, token, timeout, tls, on_error)
        self._defaults = defaults
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Lets the limiter follow each answer to its last byte."""
        app.wsgi_app = functools.partial(follow, app.wsgi_app)  # type: ignore[method-assign]

    def limit(self, **options: Unpack[Options[Request, ResponseReturnValue]]) -> Callable[[View], View]:
        """Returns a decorator that checks a view's requests. It goes below the route's decorator."""
        check = self._checker(options)

        def decorate(view: View) -> View:
            @functools.wraps(view)
            def limited(*args: object, **kwargs: object) -> object:
                refusal = check()
                return current_app.ensure_sync(view)(*args, **kwargs) if refusal is None else refusal

            return cast(View, limited)

        return decorate

    def limit_all(self, target: Flask | Blueprint, **options: Unpack[Options[Request, ResponseReturnValue]]) -> None:
        """Checks every request of an application or a blueprint, after the before_request functions that it has now."""
        target.before_request(self._checker(options))

    def _checker(self, options: Options[Request, ResponseReturnValue]) -> Callable[[], ResponseReturnValue | None]:
        layer = Layer[Request, ResponseReturnValue](self._guard, {**self._defaults, **options}, _refusal)
        return lambda: layer.check(Visit.of(request.environ), request, from_environ(request.environ, _template()))


def decision() -> Decision | None:
    """Returns the decision that let this request in. There is none if it was skipped, or its check failed open."""
    return Visit.decision_in(request.environ)


def _template() -> str:
    rule = request.url_rule.rule if request.url_rule else ""
    return "" if "<path:" in rule else rule  # a catch-all stands for many routes


def _refusal(denial: Denial) -> ResponseReturnValue:
    body, headers = denial.content()
    return body, denial.status.value, headers
