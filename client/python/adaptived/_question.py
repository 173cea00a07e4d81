"""Turns what an application's functions return into a check that the daemon accepts.

A refused check fails open, and would let a client skip its limit.
"""

import hashlib
import inspect
import ipaddress
import math

from ._api import Request

MAX_KEY = 1024
MAX_COST = 1_000_000_000

Key = str | bytes | int | None
Policy = str | bytes | None
Cost = float | None


def question(key: Key, policy: Policy, cost: Cost, peer: str | None) -> Request:
    return Request(_fit(key) or _network(peer), _fit(policy) or "default", _cost(cost))


def _fit(value: Key) -> str:
    if value is None:
        return ""
    if inspect.isawaitable(value):
        raise TypeError("adaptived: under WSGI, key and policy must not be async")
    raw = value if isinstance(value, bytes) else str(value).encode(errors="surrogatepass")
    text = raw.decode(errors="ignore")
    if len(raw) > MAX_KEY or text.encode() != raw:
        return "sha256:" + hashlib.sha256(raw).hexdigest()
    return text


def _network(peer: str | None) -> str:
    """Returns an IPv4 address or an IPv6 /64."""
    try:
        address = ipaddress.ip_address(peer or "")
    except ValueError:  # a peer on a Unix socket has none
        return "127.0.0.1"
    if isinstance(address, ipaddress.IPv6Address):
        address = address.ipv4_mapped or ipaddress.IPv6Address(int(address) >> 64 << 64)
    return str(address)


def _cost(cost: Cost) -> int:
    return math.ceil(min(cost, MAX_COST)) if cost is not None and cost >= 0 else 1
