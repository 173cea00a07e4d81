"""What the FastAPI, Flask and Django limiters do, for one route and for all."""

import asyncio
import json
import subprocess
import sys
import time
from typing import Annotated

import fastapi
import flask
import pytest
from django.utils.asyncio import async_unsafe
from sites import DjangoASGIAsyncViewSite, DjangoSite, FlaskSite, call_asgi

import adaptived.fastapi
import adaptived.flask
from adaptived import Decision, asgi


def test_a_limit_sets_headers_and_then_refuses(site, layer, plain_daemon, key):
    app = site(plain_daemon, lambda made: (201, f"{made.remaining} left"), **{layer: {"policy": "small", "key": key}})
    answers = [app.request() for _ in range(3)]
    assert [(a.status, a.headers["x-ratelimit-remaining"]) for a in answers] == [(201, "1"), (201, "0"), (429, "0")]
    assert (answers[0].body, answers[2].headers["content-type"]) == ("1 left", "application/json")
    assert json.loads(answers[2].body)["retry_after"] == int(answers[2].headers["retry-after"])
    app.handler = lambda made: (200, str(made))
    assert app.request("/other").status == (429 if layer == "everywhere" else 200)


def test_a_check_has_the_whole_template_and_no_cost(site, layer, plain_daemon, sent):
    site(plain_daemon, **{layer: {"key": "k"}}).request()
    route = {"method": "GET", "path": "/shop/items/7", "route": site.template}
    assert sent("/check") == [{"key": "k", "policy": "default", **route}]


def test_a_limit_takes_the_default_key_skip_and_refusal(site, layer, plain_daemon, key):
    defaults = {
        "key": lambda request: key + request.headers["x-user"],
        "skip": lambda request: "x-user" not in request.headers,
        "refusal": lambda request, made: site.answer(f"own {made.reason}", 418),
    }
    app = site(plain_daemon, lambda made: (200, str(made)), defaults=defaults, **{layer: {"policy": "small"}})
    assert app.statuses(3, headers={"x-user": "a"}) == [200, 200, 418]
    refused = app.request(headers={"x-user": "a"})
    assert (refused.body, "retry-after" in refused.headers) == ("own limited", True)
    assert (app.request(headers={"x-user": "b"}).status, app.request().body) == (200, "None")


def test_a_key_function_may_refuse_as_a_view_would(site, layer, plain_daemon, sent):
    assert (site(plain_daemon, **{layer: {"key": site.forbid}}).request().status, sent("/check")) == (403, [])


@pytest.mark.parametrize(
    ("route", "expected"),
    [
        ({"policy": "gold", "key": "k"}, [("default", "waived"), ("default", "waived"), ("gold", "answered")]),
        ({"policy": "small"}, [("default", "waived"), ("small", "waived"), ("default", "answered")]),
        ({"policy": "small", "key": "spam"}, [("default", "waived")] * 2),
        ({"skip": lambda _: True}, [("default", "waived")] * 2),
        ({"cost": 0}, [("default", "waived")] * 2),
    ],
    ids=["tagged", "untagged", "refused", "skipped", "free"],
)
def test_of_three_layers_at_most_one_reports(site, plain_daemon, key, endings, route, expected):
    site(plain_daemon, outer={}, everywhere={}, route={"key": key} | route).request()
    assert endings == expected


def test_the_client_gets_the_innermost_headers(site, plain_daemon, key):
    app = site(plain_daemon, outer={}, route={"policy": "small", "key": key})
    assert app.request().headers["x-ratelimit-limit"] == "2"


def test_a_handlers_time_and_its_failure_are_reported(site, layer, plain_daemon, reports):
    def handler(_):
        time.sleep(0.05)
        return 503, "busy"

    site(plain_daemon, handler, **{layer: {}}).request()
    seconds, failed = reports.get_nowait()
    assert (seconds >= 0.05, failed, reports.empty()) == (True, True, True)


def test_a_views_own_refusal_is_no_failure(site, layer, plain_daemon, endings):
    assert site(plain_daemon, site.forbid, **{layer: {}}).request().status == 403
    assert endings == [("default", "answered")]


@pytest.mark.parametrize("kind", [FlaskSite, DjangoSite])
@pytest.mark.parametrize("where", ["outer", "everywhere", "route"])
def test_a_stream_that_fails_before_its_first_chunk_is_a_slow_failure(kind, where, plain_daemon, reports):
    def chunks():
        yield ""
        time.sleep(0.1)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        kind(plain_daemon, lambda _: (200, chunks()), **{where: {}}).request()
    seconds, failed = reports.get_nowait()
    assert (seconds >= 0.1, failed, reports.empty()) == (True, True, True)


def test_a_misplaced_option_is_named():
    with pytest.raises(TypeError, match="'policy' is not an option"):
        adaptived.flask.Limiter(policy="free")
    with pytest.raises(TypeError, match="'polcy' is not an option"):
        asgi.Middleware(None, polcy="free")


def test_a_limiter_without_its_application_says_so():
    app = fastapi.FastAPI(dependencies=[fastapi.Depends(adaptived.fastapi.Limiter().limit())])
    app.get("/")(lambda: "ok")
    with pytest.raises(RuntimeError, match="init_app"):
        asyncio.run(call_asgi(app, "/"))


def test_the_package_imports_no_framework():
    code = "import sys, adaptived.wsgi, adaptived.asgi; print({'starlette', 'flask', 'django'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_fastapi_solves_options_that_are_dependencies(plain_daemon, key):
    def user(name: Annotated[str, fastapi.Header()]):
        return key + name

    app = fastapi.FastAPI()
    limit = adaptived.fastapi.Limiter(app, **plain_daemon, key=fastapi.Depends(user)).limit(policy="small")

    @app.get("/")
    def view(made: Annotated[Decision, fastapi.Depends(limit)]):
        return made.remaining

    assert [asyncio.run(call_asgi(app, "/", headers={"name": name})).body for name in "aab"] == ["1", "0", "1"]
    assert [parameter["name"] for parameter in app.openapi()["paths"]["/"]["get"]["parameters"]] == ["name"]


@pytest.mark.parametrize("added", [True, False])
def test_an_asgi_key_functions_exception_gets_the_applications_handler(plain_daemon, added):
    def key(scope):
        raise {"/401": fastapi.HTTPException(401, "who?"), "/own": KeyError()}.get(scope["path"], ZeroDivisionError())

    app = fastapi.FastAPI(exception_handlers={KeyError: lambda *_: fastapi.Response(status_code=418)})
    if added:
        app.add_middleware(asgi.Middleware, **plain_daemon, key=key)
    else:
        app = asgi.Middleware(app, **plain_daemon, key=key)
    answer = asyncio.run(call_asgi(app, "/401"))
    assert (answer.status, answer.body, asyncio.run(call_asgi(app, "/own")).status) == (401, '{"detail":"who?"}', 418)
    with pytest.raises(ZeroDivisionError):
        asyncio.run(call_asgi(app, "/bug"))


def test_flask_limits_a_blueprint_by_its_session_and_an_async_view(plain_daemon, key):
    app, api = flask.Flask(__name__), flask.Blueprint("api", __name__)
    app.secret_key = "secret"
    limiter = adaptived.flask.Limiter(app, **plain_daemon, key=lambda _: flask.session["user"])
    limiter.limit_all(api, policy="small")

    @app.get("/login/<name>")
    def login(name):
        flask.session["user"] = key + name
        return "ok"

    @api.get("/data")
    @limiter.limit()
    async def data():
        return "ok"

    app.register_blueprint(api)
    browser, paths = app.test_client(), ["/login/a", "/data", "/data", "/data", "/login/b", "/data"]
    assert [browser.get(path).status_code for path in paths] == [200, 200, 200, 429, 200, 200]


def test_django_runs_each_function_in_its_own_way(layer, plain_daemon, key):
    async def policy(_):
        return "small"

    options = {"key": async_unsafe(lambda _: key), "policy": policy}  # as a query of the database is
    assert DjangoSite(plain_daemon, **{layer: options}).statuses(1) == [200]
    assert DjangoASGIAsyncViewSite(plain_daemon, **{layer: options}).statuses(2) == [200, 429]
