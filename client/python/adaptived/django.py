"""Limits a Django project, under WSGI or ASGI, where the user is known. Its options are in settings.ADAPTIVED.

policy, key, cost and limits may be functions of the request, as skip is. Without a key, it is the peer's address.
refusal takes the request and the decision, and returns a response, or None for the usual 429.
Each function may be plain or async, whichever kind the view is.
"""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack, cast

from asgiref.sync import async_to_sync, iscoroutinefunction, markcoroutinefunction, sync_to_async
from django.conf import settings
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.urls import Resolver404, resolve

from ._api import Decision
from ._denial import Denial
from ._django_exchange import afollow, context_of, follow
from ._guard import Guard
from ._head import Head, from_environ, from_scope
from ._layer import Defaults, Layer, Options, require_known
from ._visit import Visit

__all__ = ["Middleware", "decision", "limit"]

View = TypeVar("View", bound=Callable[..., Any])
_Layer = Layer[HttpRequest, HttpResponseBase]

_CONNECTION = "url", "token", "timeout", "tls", "on_error"
_CATCH_ALL = re.compile(r"<path:|[$^*+(]")  # any regular expression may be one


class Middleware:
    """Checks every request. List it in settings.MIDDLEWARE, after AuthenticationMiddleware."""

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        options = {name: value for name, value in _settings().items() if name not in _CONNECTION}
        layer = _layer(_guard(), options, iscoroutinefunction(get_response))
        self._get_response = _protect(get_response, lambda: layer)
        if iscoroutinefunction(get_response):
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        return self._get_response(request)


def limit(**options: Unpack[Options[HttpRequest, HttpResponseBase]]) -> Callable[[View], View]:
    """Returns a decorator that checks a view's requests. key, skip and refusal default to those of the settings."""
    require_known(options)

    def decorate(view: View) -> View:
        @functools.lru_cache(maxsize=1)  # the settings may not be ready yet, and tests override them
        def layer_for(guard: Guard) -> _Layer:
            defaults = {name: value for name, value in _settings().items() if name in Defaults.__annotations__}
            return _layer(guard, {**defaults, **options}, iscoroutinefunction(view))

        return cast(View, functools.wraps(view)(_protect(view, lambda: layer_for(_guard()))))

    return decorate


def decision(request: HttpRequest) -> Decision | None:
    """Returns the decision that let the request in. There is none if it was skipped, or its check failed open."""
    return Visit.decision_in(context_of(request))


def _protect(view: Callable[..., Any], layer: Callable[[], _Layer]) -> Callable[..., Any]:
    def limited(request: HttpRequest, /, *args: object, **kwargs: object) -> HttpResponseBase:
        def check_and_run(visit: Visit) -> HttpResponseBase:
            refusal = layer().check(visit, request, _head(request))
            return view(request, *args, **kwargs) if refusal is None else refusal

        return follow(request, check_and_run)

    async def alimited(request: HttpRequest, /, *args: object, **kwargs: object) -> HttpResponseBase:
        async def check_and_run(visit: Visit) -> HttpResponseBase:
            refusal = await layer().acheck(visit, request, _head(request))
            return await view(request, *args, **kwargs) if refusal is None else refusal

        return await afollow(request, check_and_run)

    return alimited if iscoroutinefunction(view) else limited


def _settings() -> Mapping[str, Any]:
    return getattr(settings, "ADAPTIVED", {})


@functools.cache
def _guard() -> Guard:
    return Guard(**{name: value for name, value in _settings().items() if name in _CONNECTION})


@receiver(setting_changed)
def _forget_guard(setting: str, **_: object) -> None:
    if setting == "ADAPTIVED":
        _guard.cache_clear()


def _layer(guard: Guard, options: Mapping[str, Any], is_async: bool) -> _Layer:
    def adapted(option: Any) -> Any:
        """A plain function may query the database, as request.user does, so it must not run on an event loop."""
        if not callable(option) or iscoroutinefunction(option) == is_async:
            return option
        return sync_to_async(option) if is_async else async_to_sync(option)

    return _Layer(guard, {name: adapted(option) for name, option in options.items()}, _refusal)


def _head(request: HttpRequest) -> Head:
    if scope := getattr(request, "scope", None):
        head = from_scope(scope, _template(request))
    else:
        head = from_environ(request.META, _template(request), "utf-8")  # Django has decoded its paths anew
    return head._replace(peer=request.META.get("REMOTE_ADDR"))  # which an earlier middleware may have corrected


def _template(request: HttpRequest) -> str:
    try:
        match = request.resolver_match or resolve(request.path_info, getattr(request, "urlconf", None))
    except Resolver404:
        return ""
    return "" if _CATCH_ALL.search(match.route) else "/" + match.route


def _refusal(denial: Denial) -> HttpResponseBase:
    body, headers = denial.content()
    return HttpResponse(body, status=denial.status.value, headers=headers)
