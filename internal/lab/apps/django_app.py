import os
import threading
import time

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import include, path
from settings import DAEMON, describe, describe_briefly, options
from simple_websocket import Server

import adaptived
from adaptived.django import decision, limit

settings.configure(
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["*"],
    MIDDLEWARE=["adaptived.django.Middleware"],
    ADAPTIVED=DAEMON
    | options(
        lambda request, name: request.headers.get(name, ""), lambda body, status: HttpResponse(body, status=status)
    ),
)
client = adaptived.Client(**DAEMON)
database = threading.Semaphore(2)


def home(request):
    time.sleep(int(request.GET.get("sleep", 0)) / 1000)
    return HttpResponse("ok", status=request.GET.get("status", 200))


def hold(request):
    while not os.path.exists(request.GET["until"]):
        time.sleep(0.01)
    return home(request)


@limit()
def protected(request, **_):
    return HttpResponse("ok")


def crash(request):
    raise RuntimeError("a bug")


def upload(request):
    stream = request if "Content-Length" in request.headers else request.META["wsgi.input"]  # Django reads no chunks
    return HttpResponse(len(stream.read()))


def stream(request):
    def ticks():
        while True:
            yield "tick\n"
            time.sleep(0.05)

    return StreamingHttpResponse(ticks())


class Hijacked(HttpResponse):
    """Keeps gunicorn from writing an answer to a connection that a WebSocket has used."""

    def items(self):
        raise StopIteration


def echo(request):
    socket = Server(request.META)
    socket.send(socket.receive())
    socket.close()
    return Hijacked()


def call(request, op):
    requests = [adaptived.Request(key, "small", int(request.GET["cost"])) for key in request.GET.getlist("key")]
    try:
        return HttpResponse(describe(getattr(client, op)(requests)))
    except adaptived.Refused as error:
        return HttpResponse(f"{error.status} {error.code}")


def tag(request):
    requests = [adaptived.Request("a"), adaptived.Request("b")]
    made = client.check(requests, method="PUT", path="/é?secret", route="/{name}")
    return HttpResponse(f"{made.reason} {made.tag}")


def work(request):
    with database:
        time.sleep(0.038)
    return HttpResponse("ok")


urlpatterns = [
    path("", home),
    path("hold", hold),
    path("decision", lambda request: HttpResponse(describe_briefly(decision(request)))),
    path("users/<id>", protected),
    path("files/<path:rest>", protected),
    path("orgs/<org>/", include([path("teams/<id>", protected)])),
    path("crash", crash),
    path("upload", upload),
    path("download", lambda request: HttpResponse(bytes(64 << 20))),
    path("stream", stream),
    path("socket", echo),
    path("call/<op>", call),
    path("tag", tag),
    path("work", work),
]
app = get_wsgi_application()
