import asyncio
import contextlib
import gc
import os
import time

import fastapi
import pytest
from sites import ITEM, DjangoASGIAsyncViewSite, FastAPISite, call_asgi

import adaptived.fastapi
from adaptived import AsyncClient, Client, Refused, Unavailable, asgi, wsgi
from adaptived._http import Endpoint


@pytest.fixture
def daemon(plain_daemon):
    return plain_daemon | {"url": os.environ["LEASES_URL"]}


@pytest.fixture
def is_free(daemon, key):
    client = Client(**daemon)
    return lambda policy="one": client.peek(key, policy).allowed


@pytest.fixture(params=["outer", "everywhere", "route"])
def layer(request):
    return request.param


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def statuses(releases):
    return [release.get("status") for release in releases]


def test_a_place_is_held_in_the_handler_and_free_before_the_answer_is_whole(site, layer, daemon, key, is_free):
    seen = []
    app = site(daemon, lambda _: (200, str(is_free())), **{layer: {"policy": "one", "key": key}})
    app.request(on_chunk=lambda body: seen.append((body, is_free())))
    assert seen == [("False", True)]


def test_a_place_is_held_to_the_end_of_a_stream(site, layer, daemon, key, is_free, sent):
    seen = []
    app = site(daemon, lambda _: (202, iter("ab")), **{layer: {"policy": "one", "key": key}})
    app.request(on_chunk=lambda body: seen.append((body, is_free())))
    assert (seen, is_free(), statuses(sent("/release"))) == ([("a", False), ("ab", False)], True, [202])


def test_a_place_is_freed_when_a_streams_client_leaves(site, layer, daemon, key, is_free):
    def leave(_):
        raise BrokenPipeError

    with pytest.raises(Exception, match=r"^$"):  # Starlette gives it a name of its own
        site(daemon, lambda _: (200, iter("ab")), **{layer: {"policy": "one", "key": key}}).request(on_chunk=leave)
    eventually(is_free)


@pytest.mark.parametrize(("fails", "status"), [(False, 403), (True, 500)])
def test_a_release_has_the_status_of_an_exception(site, layer, daemon, key, sent, fails, status):
    app = site(daemon, (lambda _: 1 / 0) if fails else site.forbid, **{layer: {"policy": "one", "key": key}})
    with contextlib.suppress(ZeroDivisionError):
        app.request()
    assert statuses(sent("/release")) == [status]


def test_only_failed_attempts_lock_a_key_out(site, layer, daemon, key):
    app = site(daemon, **{layer: {"policy": "login", "key": key}})
    assert app.statuses(4) == [200] * 4
    app.handler = lambda _: (401, "wrong")
    assert app.statuses(3) == [401, 401, 429]


def test_an_inner_refusal_frees_the_outer_place(site, daemon, key, sent):
    app = site(daemon, outer={"policy": "one", "key": key}, route={"policy": "login", "key": key, "cost": 9})
    assert (app.statuses(2), statuses(sent("/release"))) == ([429, 429], [429, 429])


@pytest.mark.parametrize("kind", [FastAPISite, DjangoASGIAsyncViewSite])
def test_a_lease_is_renewed_while_the_handler_blocks(kind, daemon, key, sent, is_free):
    def handler(_):
        eventually(lambda: len(sent("/renew")) > 3)  # which takes longer than the lease
        return 200, "ok"

    assert kind(daemon, handler, route={"policy": "brief", "key": key}).request().status == 200
    assert is_free("brief")


@pytest.mark.parametrize(("during", "status"), [("check", 503), ("handler", None)])
def test_a_cancelled_request_frees_its_place(daemon, key, is_free, sent, during, status):
    async def main():
        began = asyncio.Event()

        async def app(*_):
            began.set()
            await asyncio.Event().wait()

        task = asyncio.create_task(call_asgi(asgi.Middleware(app, **daemon, policy="one", key=key), ITEM))
        await (asyncio.sleep(0) if during == "check" else began.wait())
        task.cancel()
        await asyncio.to_thread(eventually, lambda: sent("/release") and is_free())

    asyncio.run(main())
    assert statuses(sent("/release")) == [status]


def test_a_release_that_is_lost_fails_no_answer_and_is_repeated(site, daemon, key, is_free, monkeypatch):
    told, post = [], Endpoint.post

    def lose_two_releases(self, path, body):
        if path == "/release" and len(told) < 2:
            raise ConnectionResetError
        return post(self, path, body)

    monkeypatch.setattr(Endpoint, "post", lose_two_releases)
    assert site(daemon | {"on_error": told.append}, route={"policy": "one", "key": key}).request().body == "ok"
    eventually(is_free)
    assert [type(error) for error in told] == [Unavailable] * 2


def test_a_request_that_its_server_drops_keeps_no_place(daemon, key, is_free):
    app = wsgi.Middleware(lambda *_: iter([b"never read"]), **daemon, policy="brief", key=key)
    app({"REQUEST_METHOD": "GET", "wsgi.input": None}, None)
    gc.collect()
    eventually(lambda: is_free("brief"))


def test_a_websocket_holds_its_place_and_is_not_timed(daemon, key, is_free, endings):
    app = fastapi.FastAPI()
    limit = adaptived.fastapi.Limiter(app, **daemon).limit(policy="one", key=key)

    @app.websocket("/", dependencies=[fastapi.Depends(limit)])
    async def view(socket: fastapi.WebSocket):
        await socket.accept()
        await socket.receive()

    async def connect():
        scope = {"type": "websocket", "path": "/", "query_string": b"", "headers": []}
        inbox, outbox = asyncio.Queue(), asyncio.Queue()
        inbox.put_nowait({"type": "websocket.connect"})
        return asyncio.create_task(app(scope, inbox.get, outbox.put)), inbox, await outbox.get()

    async def main():
        (first, inbox, accepted), (second, _, refused) = await connect(), await connect()
        inbox.put_nowait({"type": "websocket.disconnect", "code": 1000})
        await asyncio.gather(first, second)
        return accepted["type"], refused["status"]

    assert (asyncio.run(main()), is_free(), endings) == (("websocket.accept", 429), True, [("one", "waived")])


def test_a_client_renews_and_releases(daemon, key):
    client, async_client = Client(**daemon), AsyncClient(**daemon)
    first = client.check(key, "one")
    assert (first.lease_time, first.lease in repr(first), client.renew(first.lease)) == (600, False, True)
    client.release(client.check(key, "one").lease)  # a denial has none
    client.release(first.lease)
    second = client.check(key, "one")
    assert (client.renew(first.lease), asyncio.run(async_client.renew(second.lease))) == (False, True)
    asyncio.run(async_client.release(second.lease, 200))
    assert asyncio.run(async_client.renew(second.lease)) is False
    with pytest.raises(Refused, match="400 invalid_lease"):
        client.release("junk")


def test_a_client_holds_a_lease_for_a_block(daemon, key, is_free, sent):
    client, async_client = Client(**daemon), AsyncClient(**daemon)
    with client.hold(client.check(key, "brief")):
        eventually(lambda: sent("/renew"))

    async def main():
        async with async_client.hold(await async_client.check(key, "one")):
            return is_free()

    assert (is_free("brief"), asyncio.run(main()), is_free()) == (True, False, True)
