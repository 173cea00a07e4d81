import asyncio
import io
import json
import logging
import socket
import sys
import time
from wsgiref import util, validate

import pytest

from adaptived import Client, Refused, asgi, wsgi
from adaptived._check import build_check
from adaptived._compat import Compat
from adaptived._head import Head
from adaptived._queue import time_in_socket
from adaptived._report import MAX_CANCELLED, MAX_LATENCIES, Cancelled, Report
from adaptived._reporter import Reporter
from adaptived._route import Route
from adaptived._scheduler import Scheduler


def call(app, **environ):
    """Makes a request as a WSGI server would, and holds both sides to the specification."""
    util.setup_testing_defaults(environ)
    environ["QUERY_STRING"] = ""
    body = validate.validator(app)(environ, lambda *_: len)
    try:
        return b"".join(body)
    finally:
        body.close()


def hello(environ, start_response):
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [b"hello"]


def test_a_generator_is_timed_until_its_first_chunk_and_closed(daemon, reports):
    closed = []

    def app(environ, start_response):
        start_response("503 Busy", [("Content-Type", "text/plain")])
        try:
            time.sleep(0.1)
            yield b"a"
            assert reports.qsize() == 1
            yield b"b"
        finally:
            closed.append(True)

    assert call(wsgi.Middleware(app, **daemon)) == b"ab"
    seconds, failed = reports.get_nowait()
    assert (seconds >= 0.1, failed, closed, reports.empty()) == (True, True, [True], True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
def test_the_wait_in_gunicorns_socket_is_latency(daemon, reports):
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as client:
        client.sendall(b"GET")
        time.sleep(0.5)
        with server.accept()[0] as accepted:
            call(wsgi.Middleware(hello, **daemon), **{"gunicorn.socket": accepted})
            time.sleep(2)
            accepted.sendall(b"the answer, which its client was slow to take")
            assert time_in_socket(accepted) < 2
    assert 0.45 < reports.get_nowait()[0] < 60


def test_a_body_reads_as_a_file_and_a_denied_head_has_none(daemon, key):
    def echo(environ, start_response):
        start_response("200 OK", [])
        return [line.encode() for line in io.TextIOWrapper(environ["wsgi.input"])]

    def request(method):
        environ = {"REQUEST_METHOD": method, "wsgi.input": validate.InputWrapper(io.BytesIO(b"a\nb"))}
        return app(environ, lambda *_: len)

    app = wsgi.Middleware(echo, **daemon, policy="small", key=key, cost=2)
    assert (request("POST"), request("HEAD")) == ([b"a\n", b"b"], [])


def test_the_event_loops_lag_is_latency(daemon, reports):
    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})

    async def main():
        asyncio.get_running_loop().call_soon(time.sleep, 0.5)
        await asgi.Middleware(app, **daemon)({"type": "http"}, None, asyncio.Queue().put)

    asyncio.run(main())
    assert 0.45 < reports.get_nowait()[0] < 60


def test_the_loop_turns_between_slow_handlers_and_keeps_their_order():
    async def main():
        loop, scheduler, events = asyncio.get_running_loop(), Scheduler(), []

        async def handle(i):
            await scheduler.enter()
            events.append(i)
            loop.call_later(0, events.append, "turn")
            time.sleep(0.02)  # noqa: ASYNC251

        await asyncio.gather(*map(handle, range(3)))
        return events

    events = asyncio.run(main())
    assert events[:3] == [0, "turn", 1]
    assert [e for e in events if e != "turn"] == [0, 1, 2]


def test_cancelled_waiters_hold_up_no_others():
    async def main():
        scheduler = Scheduler()

        async def handle():
            await scheduler.enter()
            time.sleep(0.01)  # noqa: ASYNC251

        tasks = [asyncio.create_task(handle()) for _ in range(9)]
        while not tasks[-1].done():
            await asyncio.sleep(0)
            if scheduler._ends is None:  # the next ones have just been woken
                for task in tasks[:-1]:
                    task.cancel()
        return [task.cancelled() for task in tasks]

    assert asyncio.run(asyncio.wait_for(main(), 60)) == [False, *[True] * 7, False]


def test_failing_open_is_logged_but_not_for_each_request(daemon, caplog):
    app = wsgi.Middleware(hello, **daemon | {"token": "wrong"})
    assert [call(app) for _ in range(3)] == [b"hello"] * 3
    [(_, level, message)] = caplog.record_tuples
    assert (level, "401 unauthorized" in message) == (logging.WARNING, True)


def test_a_invalid_on_error_fails_no_request(daemon):
    assert call(wsgi.Middleware(hello, **daemon, policy="unknown", on_error=lambda _: 1 / 0)) == b"hello"


@pytest.mark.parametrize(
    ("peer", "key"),
    [
        ("2001:db8:1:2:3::4", "2001:db8:1:2::"),
        ("::ffff:1.2.3.4", "1.2.3.4"),
        ("fe80::1%a", "fe80::"),
        ("", "127.0.0.1"),
    ],
)
def test_without_a_key_it_is_the_peers_network(peer, key):
    assert build_check(Head(peer=peer))["key"] == key


def test_any_cost_becomes_one_that_the_daemon_takes():
    costs = [0, 1.2, -1, None, float("nan"), float("inf")]
    assert [build_check(Head(), cost=cost).get("cost") for cost in costs] == [0, 2, None, None, None, 10**9]


def test_a_full_report_is_a_fair_sample():
    report = Report("p", "i")
    for i in range(4 * MAX_LATENCIES):
        report.add(str(i // MAX_LATENCIES), i // MAX_LATENCIES, failed=True)
    body = json.loads(report.encode())
    assert (len(body["latencies_ms"]), body["requests"], body["errors"]) == (4096, 16384, 16384)
    assert body["latencies_ms"].count(0) == pytest.approx(1024, abs=250)
    assert body["tags"] == [str(ms) for ms in body["latencies_ms"]]


def test_cancelled_requests_beyond_a_reports_room_still_end():
    report = Report("p", "i")
    for _ in range(MAX_CANCELLED + 1):
        report.cancel(Cancelled("a.b", 5, timed=False))
    body = json.loads(report.encode())
    assert (len(body["cancelled"]), body["tags"]) == (4096, ["a.b"])


def test_any_route_becomes_one_that_the_daemon_takes():
    fields = Route("M" * 99, '/\ud800"\\\x7f?secret', "/" + "é" * 999).fields()
    assert fields == {"method": "M" * 32, "path": "/%ED%A0%80%22%5C%7F", "route": ("/" + "%C3%A9" * 99)[:256]}


@pytest.mark.parametrize("during", ["check", "delay"])
def test_a_task_that_is_cancelled_before_its_turn_is_reported(daemon, key, monkeypatch, during):
    calls = []
    monkeypatch.setattr(Reporter, "cancel", lambda _, *arguments: calls.append(arguments))
    monkeypatch.setattr(Reporter, "admit", lambda *_: calls.append("admitted"))

    async def until(count):
        while len(calls) < count:  # noqa: ASYNC110
            await asyncio.sleep(0.01)

    async def main():
        app = asgi.Middleware(None, **daemon, policy="line", key=key)
        task = asyncio.create_task(app({"type": "http", "method": "GET", "path": "/"}, None, None))
        await (asyncio.sleep(0) if during == "check" else until(1))
        task.cancel()
        await asyncio.wait_for(until(2), 60)

    for _ in range(3):
        Client(**daemon).check(key, "line")
    asyncio.run(main())
    [_, (policy, tag, seconds, timed)] = calls
    assert (policy, bool(tag), seconds < 1, timed) == ("line", True, True, False)


def test_an_old_daemon_is_told_of_once_for_each_feature_and_tried_each_minute(monkeypatch):
    told, sent = [], []

    def send(unknown):
        sent.append(fields := [name for name in ("limits", "path", "preflight") if name not in unknown])
        if fields != ["path"]:
            refused = next(name for name in fields if name != "path")
            raise Refused(400, "unknown_field", f'checks[0]: unknown field "{refused}" in a check')

    compat, began = Compat(told.append), time.monotonic()
    for seconds in 0, 59, 61:
        monkeypatch.setattr(time, "monotonic", lambda now=began + seconds: now)
        compat.call(send)
    trial = [["limits", "path", "preflight"], ["path", "preflight"], ["path"]]
    assert (sent, len(told)) == ([*trial, ["path"], *trial], 2)
