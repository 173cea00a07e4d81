import asyncio
import gc
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from adaptived import AsyncClient, Client, Refused, Request, Unavailable
from adaptived._http import parse


def test_a_decision_is_true_only_if_it_allows(daemon, key):
    with Client(**daemon) as client:
        first, second = client.check(key, "small", 2), client.check([Request(key, "small")])
    assert (bool(first), first.limit, first.headers["x-ratelimit-remaining"]) == (True, 2, "0")
    assert (bool(second), second.reason, round(second.retry_after / 60)) == (False, "limited", 30)


def test_invalid_calls_name_their_cause(daemon, key):
    with pytest.raises(Refused, match="401 unauthorized"):
        Client(**daemon | {"token": "wrong"}).check(key)
    with pytest.raises(Refused, match='did you mean "small"'):
        Client(**daemon).check(key, "smal")
    with pytest.raises(Refused, match="400 invalid_"):
        Client(**daemon).check("\ud800")


def test_invalid_options_name_their_cause_and_no_secret():
    with pytest.raises(ValueError, match="the url must be like"):
        Client("127.0.0.1:8080")
    with pytest.raises(ValueError, match="the timeout must be"):
        AsyncClient(timeout=None)
    with pytest.raises(TypeError, match="its own policy"):
        Client().check([Request("k")], "small")
    with pytest.raises(ValueError, match="line break") as caught:
        Client(token="hush\r\nX-Other: 1")
    assert "hush" not in str(caught.value)


def test_a_certificate_is_verified(key):
    with pytest.raises(Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
        Client(os.environ["TLS_URL"], timeout=60).check(key)


def test_threads_and_forks_never_get_each_others_answers(daemon, key):
    client = Client(**daemon)
    client.check(key)  # leaves a connection to inherit

    def gets_its_own(policy):
        return all(client.peek(key, policy).policy == policy for _ in range(200))

    if (child := os.fork()) == 0:
        try:
            os._exit(0 if gets_its_own("gold") else 1)
        finally:
            os._exit(2)
    with ThreadPoolExecutor() as threads:
        assert all(threads.map(gets_its_own, ["small", "default"]))
    assert os.waitpid(child, 0)[1] == 0


def test_an_async_client_serves_one_loop_after_another(daemon, key):
    client = AsyncClient(**daemon)
    assert [asyncio.run(client.check(key, "small")).allowed for _ in range(3)] == [True, True, False]


def test_a_burst_shares_few_connections_which_end_with_the_loop(daemon, key):
    def open_files():
        return len(os.listdir("/dev/fd"))

    async def main():
        decisions = await asyncio.gather(*(client.check(key, "small") for _ in range(500)))
        return sum(map(bool, decisions)), open_files() - before < 100

    gc.collect()
    client, before = AsyncClient(**daemon), open_files()
    assert asyncio.run(main()) == (2, True)
    assert open_files() <= before


def test_a_name_is_resolved_while_the_loops_executor_is_full(daemon, key):
    async def main():
        loop, done = asyncio.get_running_loop(), threading.Event()
        loop.set_default_executor(ThreadPoolExecutor(1))
        loop.run_in_executor(None, done.wait)
        try:
            return await AsyncClient(**daemon | {"url": daemon["url"].replace("127.0.0.1", "localhost")}).check(key)
        finally:
            done.set()

    assert asyncio.run(main()).allowed


def test_a_loop_runs_on_while_a_daemon_is_silent(key):
    async def main(url):
        call = asyncio.create_task(AsyncClient(url, timeout=1).check(key))
        turns = 0
        while not call.done():
            await asyncio.sleep(0.01)
            turns += 1
        assert turns >= 10
        await call

    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(Unavailable, match="timed out"):
        asyncio.run(main(f"http://127.0.0.1:{silent.getsockname()[1]}"))


def test_a_blocked_loop_does_not_use_up_the_timeout(daemon, key):
    async def main():
        asyncio.get_running_loop().call_soon(time.sleep, 2.5)
        return await AsyncClient(**daemon | {"timeout": 2}).check(key)

    assert asyncio.run(main()).allowed


@pytest.mark.parametrize(
    "rest", [b"Content-Length: 5\r\n\r\nhello", b"Transfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3;x\r\nllo\r\n0\r\n\r\n"]
)
def test_an_answer_is_read_only_when_it_is_whole(rest):
    data = b"HTTP/1.1 429 Too Many Requests\r\n" + rest
    assert [n for n in range(len(data)) if parse(data[:n])] == []
    assert (parse(data).status, parse(data).body) == (429, b"hello")
