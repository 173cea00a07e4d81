"""Turns what an application's functions return into a check that the daemon accepts.

A check that the daemon rejected would fail open, which would let a client skip its limit.
"""

import functools
import hashlib
import ipaddress
import itertools
import math

from ._api import Fields, Limits, subject_fields
from ._head import Head

MAX_KEY = 1024
MAX_COST = 1_000_000_000
# No policy has as many limits, and no name or rate is as long. Within these bounds, no check is too large to be read.
MAX_LIMITS = 32
MAX_LIMIT_TEXT = 128

Key = str | bytes | int | None
Policy = str | bytes | None
Cost = float | None


def build_check(
    head: Head, key: Key = None, policy: Policy = None, cost: Cost = None, limits: Limits | None = None
) -> Fields:
    fields = subject_fields(_fit(key) or _network(head.peer), _fit(policy) or "default", _cost(cost), _limits(limits))
    fields |= head.route.fields()
    if head.preflight:
        fields["preflight"] = True
    return fields


def _fit(value: Key) -> str:
    """Returns the text of a key or policy, or its hash if the daemon would reject it."""
    if value is None:
        return ""
    raw = value if isinstance(value, bytes) else str(value).encode(errors="surrogatepass")
    text = raw.decode(errors="ignore")
    if len(raw) > MAX_KEY or text.encode() != raw:
        return "sha256:" + hashlib.sha256(raw).hexdigest()
    return text


@functools.lru_cache(maxsize=1024)
def _network(peer: str | None) -> str:
    """Returns an IPv4 address or an IPv6 /64."""
    try:
        address = ipaddress.ip_address(peer or "")
    except ValueError:  # a peer on a Unix socket has none
        return "127.0.0.1"
    if isinstance(address, ipaddress.IPv6Address):
        address = address.ipv4_mapped or ipaddress.IPv6Address(int(address) >> 64 << 64)
    return str(address)


def _cost(cost: Cost) -> int | None:
    return math.ceil(min(cost, MAX_COST)) if cost is not None and cost >= 0 else None


def _limits(limits: Limits | None) -> Limits | None:
    return limits and {_short(name): _short(rate) for name, rate in itertools.islice(limits.items(), MAX_LIMITS)}


def _short(value: object) -> str:
    return str(value)[:MAX_LIMIT_TEXT].encode(errors="replace").decode()
