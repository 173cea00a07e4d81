import asyncio
import os

import pytest
from sites import ITEM, FastAPISite, call_asgi

from adaptived import AsyncClient, Refused


def together(client, checks):
    async def main():
        return await asyncio.gather(*(client.check(*check) for check in checks), return_exceptions=True)

    return [made.code if isinstance(made, Refused) else made.remaining for made in asyncio.run(main())]


def test_a_lone_check_is_no_batch(daemon, key, sent):
    assert (together(AsyncClient(**daemon), [(key, "small")]), len(sent("/check")), sent("/batch")) == ([1], 1, [])


def test_checks_made_together_share_a_call_and_a_bad_one_spoils_no_other(daemon, key, sent):
    checks = [(key, "small"), (key, "smal"), ("", "small"), (key, "small")]
    assert together(AsyncClient(**daemon), checks) == [1, "unknown_policy", "invalid_key", 0]
    assert (len(sent("/batch")), sent("/check")) == (1, [])


def test_a_check_that_is_no_json_spoils_no_other(daemon, key):
    checks = [(key, "small"), (key, "small", float("nan"))]
    assert together(AsyncClient(**daemon), checks) == [1, "invalid_json"]


def test_a_batch_is_bounded(daemon, key, sent):
    assert together(AsyncClient(**daemon), [(f"{key}{i}", "small") for i in range(70)]) == [1] * 70
    assert sorted(len(batch["checks"]) for batch in sent("/batch")) == [6, 32, 32]


def test_a_batch_gives_the_headers_of_a_single_call(daemon, key):
    async def main():
        return await client.peek(key, "small", 3), *await asyncio.gather(*(client.peek(key, "small", 3) for _ in "ab"))

    client = AsyncClient(**daemon)
    alone, batched, _ = (made.headers.keys() for made in asyncio.run(main()))
    assert (batched, "x-ratelimit-limit" in batched) == (alone, True)


@pytest.mark.parametrize("old", [False, True])
def test_requests_made_together_are_each_charged_once(plain_daemon, key, sent, old):
    async def main():
        rounds = [await asyncio.gather(*(call_asgi(site.app, ITEM) for _ in range(3))) for _ in range(2)]
        return [sorted(answer.status for answer in answers) for answers in rounds]

    daemon = plain_daemon | ({"url": os.environ["OLD_URL"]} if old else {})
    site = FastAPISite(daemon, route={"policy": "small", "key": key})
    assert (asyncio.run(main()), len(sent("/batch"))) == ([[200, 200, 429], [429] * 3], 1 if old else 2)


def test_releases_travel_together(plain_daemon, key, sent):
    async def work(key):
        async with client.hold(await client.check(key, "one")):
            pass
        return (await client.peek(key, "one")).allowed

    async def main():
        return await asyncio.gather(work(key + "a"), work(key + "b"))

    client = AsyncClient(**plain_daemon | {"url": os.environ["LEASES_URL"]})
    assert (asyncio.run(main()), [len(batch.get("releases", ())) for batch in sent("/batch")]) == (
        [True, True],
        [0, 2, 0],
    )
