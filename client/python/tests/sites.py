"""One small application in each framework, and a server's side of a request to it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated
from wsgiref import util

import django
import fastapi
import flask
from django.conf import settings
from django.core.exceptions import PermissionDenied
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse, StreamingHttpResponse
from django.test import override_settings
from django.urls import include, path
from fastapi.responses import StreamingResponse

import adaptived.django
import adaptived.fastapi
import adaptived.flask
from adaptived import Decision, asgi, wsgi

settings.configure(ALLOWED_HOSTS=["*"])
django.setup()

ITEM = "/shop/items/7"


@dataclass
class Answer:
    status: int = 0
    headers: dict[str, str] = field(default_factory=dict)
    body: str = ""


def call_wsgi(app, path, method, headers, on_chunk):
    environ = {"REQUEST_METHOD": method, "PATH_INFO": path, "SCRIPT_NAME": ""}
    environ |= {"HTTP_" + name.upper().replace("-", "_"): value for name, value in headers.items()}
    util.setup_testing_defaults(environ)
    answer = Answer()

    def start_response(status, headers, exc_info=None):
        answer.status, answer.headers = int(status[:3]), {name.lower(): value for name, value in headers}

    chunks = app(environ, start_response)
    try:
        for chunk in chunks:
            answer.body += chunk.decode()
            on_chunk(answer.body)
    finally:
        if hasattr(chunks, "close"):
            chunks.close()
    return answer


async def call_asgi(app, path, method="GET", headers=None, on_chunk=len):
    encoded = [(name.lower().encode(), value.encode()) for name, value in (headers or {}).items()]
    scope = {"type": "http", "method": method, "path": path, "query_string": b"", "headers": encoded}
    answer, inbox = Answer(), asyncio.Queue()
    inbox.put_nowait({"type": "http.request"})

    async def send(message):
        if message["type"] == "http.response.start":
            answer.status = message["status"]
            answer.headers = {name.decode().lower(): value.decode() for name, value in message["headers"]}
        elif chunk := message.get("body"):
            answer.body += chunk.decode()
            on_chunk(answer.body)

    await app(scope, inbox.get, send)
    return answer


@dataclass
class Site:
    """Serves ITEM and /other. Each of outer, everywhere and route holds the options of a layer, if there is one."""

    daemon: dict
    handler: Callable = lambda decision: (200, "ok")  # gives a status, and a text or an iterator of them
    outer: dict | None = None  # the WSGI or ASGI middleware
    everywhere: dict | None = None
    route: dict | None = None
    defaults: dict = field(default_factory=dict)

    is_asgi = False

    def __post_init__(self):
        self.app = self.build()
        if self.outer is not None:
            self.app = (asgi if self.is_asgi else wsgi).Middleware(self.app, **self.daemon, **self.outer)

    def request(self, path=ITEM, method="GET", headers=None, on_chunk=len):
        if self.is_asgi:
            return asyncio.run(call_asgi(self.app, path, method, headers, on_chunk))
        return call_wsgi(self.app, path, method, headers or {}, on_chunk)

    def statuses(self, count, *args, **kwargs):
        return [self.request(*args, **kwargs).status for _ in range(count)]


class FastAPISite(Site):
    is_asgi = True
    template = "/shop/items/{id}"
    answer = fastapi.Response

    @staticmethod
    def forbid(_):
        raise fastapi.HTTPException(403)

    def build(self):
        limiter = adaptived.fastapi.Limiter(**self.daemon, **self.defaults)

        def needs(options):
            return [] if options is None else [fastapi.Depends(limiter.limit(**options))]

        app, shop = fastapi.FastAPI(dependencies=needs(self.everywhere)), fastapi.APIRouter()
        limiter.init_app(app)

        @app.get("/other")
        @shop.api_route("/items/{id}", methods=["GET", "OPTIONS"], dependencies=needs(self.route))
        def view(decision: Annotated[Decision | None, fastapi.Depends(adaptived.fastapi.decision)]):
            status, body = self.handler(decision)
            return (fastapi.Response if isinstance(body, str) else StreamingResponse)(body, status)

        app.include_router(shop, prefix="/shop")
        return app


class FlaskSite(Site):
    template = "/shop/items/<id>"
    answer = staticmethod(lambda body, status: (body, status))
    forbid = staticmethod(lambda _: flask.abort(403))

    def build(self):
        app, shop = flask.Flask(__name__), flask.Blueprint("shop", __name__)
        limiter = adaptived.flask.Limiter(app, **self.daemon, **self.defaults)
        if self.everywhere is not None:
            limiter.limit_all(app, **self.everywhere)

        @app.get("/other")
        def view(id=None):
            status, body = self.handler(adaptived.flask.decision())
            return body, status

        item = view if self.route is None else limiter.limit(**self.route)(view)
        shop.add_url_rule("/items/<id>", view_func=item, methods=["GET", "OPTIONS"])
        app.register_blueprint(shop, url_prefix="/shop")
        return app


class DjangoSite(Site):
    template = "/shop/items/<id>"
    answer = staticmethod(lambda body, status: HttpResponse(body, status=status))
    async_view = False

    @staticmethod
    def forbid(_):
        raise PermissionDenied

    def build(self):
        def plain_view(request, id=None):
            status, body = self.handler(adaptived.django.decision(request))
            if isinstance(body, str):
                return HttpResponse(body, status=status, headers={"content-length": len(body)})  # as CommonMiddleware
            return StreamingHttpResponse(as_async(body) if self.is_asgi else body, status=status)

        async def async_view(request, id=None):
            return plain_view(request)

        view = async_view if self.async_view else plain_view
        item = view if self.route is None else adaptived.django.limit(**self.route)(view)

        class Routes:
            urlpatterns = (path("other", view), path("shop/", include([path("items/<id>", item)])))

        override_settings(
            ROOT_URLCONF=Routes,
            MIDDLEWARE=[] if self.everywhere is None else ["adaptived.django.Middleware"],
            ADAPTIVED=self.daemon | self.defaults | (self.everywhere or {}),
        ).enable()  # until the next site's
        return ASGIHandler() if self.is_asgi else WSGIHandler()


class DjangoAsyncViewSite(DjangoSite):
    async_view = True


class DjangoASGISite(DjangoSite):
    is_asgi = True


class DjangoASGIAsyncViewSite(DjangoSite):
    is_asgi = async_view = True


async def as_async(chunks):
    for chunk in chunks:
        yield chunk


SITES = [FastAPISite, FlaskSite, DjangoSite, DjangoAsyncViewSite, DjangoASGISite, DjangoASGIAsyncViewSite]
