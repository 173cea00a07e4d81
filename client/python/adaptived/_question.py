"""Turns what an application's functions return into a check that the daemon accepts.

A refused check fails open, and would let a client skip its limit.
"""

import hashlib
import ipaddress
import math

from ._api import Request

MAX_KEY = 1024
MAX_COST = 1_000_000_000

Key = str | bytes | int | None
Policy = str | None
Cost = float | None


def question(key: Key, policy: Policy, cost: Cost, peer: str | None) -> Request:
    return Request(_key(key) or _network(peer), policy or "default", _cost(cost))


def _key(key: Key) -> str:
    if key is None:
        return ""
    raw = key if isinstance(key, bytes) else str(key).encode(errors="surrogatepass")
    text = raw.decode(errors="ignore")
    if len(raw) > MAX_KEY or text.encode() != raw:
        return "sha256:" + hashlib.sha256(raw).hexdigest()
    return text


def _network(peer: str | None) -> str:
    """Returns an IPv4 address or an IPv6 /64."""
    try:
        address = ipaddress.ip_address(peer or "")
    except ValueError:  # a Unix socket
        return "127.0.0.1"
    if isinstance(address, ipaddress.IPv6Address):
        address = address.ipv4_mapped or ipaddress.IPv6Address(int(address) >> 64 << 64)
    return str(address)


def _cost(cost: Cost) -> int:
    return math.ceil(min(cost, MAX_COST)) if cost is not None and cost >= 0 else 1
