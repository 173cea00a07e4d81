"""Preflights, and the limits that a caller brings."""

import asyncio

import pytest

from adaptived import AsyncClient, Client, Refused, Request

PREFLIGHT = {"origin": "https://page.test", "access-control-request-method": "GET"}


def test_a_preflight_has_a_quota_of_its_own_and_needs_no_credentials(site, layer, plain_daemon, key):
    app = site(plain_daemon, **{layer: {"policy": "small", "key": key, "limits": site.forbid}})
    assert app.statuses(3, method="OPTIONS", headers=PREFLIGHT) == [200, 200, 429]
    assert app.statuses(1, method="OPTIONS") == [403]
    assert Client(**plain_daemon).peek(key, "small").remaining == 2


@pytest.mark.parametrize("limits", [{"hour": "3/h"}, lambda _: {"hour": "3/h"}], ids=["value", "function"])
def test_a_key_has_its_own_limits(site, layer, plain_daemon, key, limits):
    app = site(plain_daemon, **{layer: {"policy": "small", "key": key, "limits": limits}})
    assert app.statuses(4) == [200, 200, 200, 429]


@pytest.mark.parametrize(
    "limits",
    [
        {"hour": "many"},
        {"hour": None},
        {"hour": "5/h" * 100_000},
        {"\ud800": "\ud800"},
        {str(i) + "\0" * 999: "\0" * 999 for i in range(999)},
    ],
    ids=["invalid", "none", "long", "not UTF-8", "many"],
)
def test_invalid_limits_leave_the_policys_own(site, plain_daemon, key, limits):
    told, options = [], {"policy": "small", "key": key + "\0" * 900, "limits": limits}
    app = site(plain_daemon | {"on_error": told.append}, route=options)
    assert (app.statuses(3), [error.code for error in told]) == ([200, 200, 429], ["invalid_limits"] * 3)


def test_single_calls_take_limits(plain_daemon, key):
    client, async_client, own = Client(**plain_daemon), AsyncClient(**plain_daemon), {"hour": "9/h"}
    decisions = [
        client.check(key, "small", limits=own),
        client.charge(key, "small", 3, limits=own),
        client.peek([Request(key, "small", limits=own)]),
        client.refund(key, "small", limits=own),
        asyncio.run(async_client.check(key, "small", limits=own)),
        asyncio.run(async_client.charge(key, "small", 3, limits=own)),
        asyncio.run(async_client.peek(key, "small", limits=own)),
        asyncio.run(async_client.refund(key, "small", limits=own)),
    ]
    assert [(made.limit, made.remaining) for made in decisions] == [(9, left) for left in (8, 5, 5, 6, 5, 2, 2, 3)]
    with pytest.raises(Refused, match="400 invalid_limits"):
        client.check(key, "small", limits={"day": "9/day"})
