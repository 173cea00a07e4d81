"""What is asked of the daemon, and what it answers."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

DEFAULT_URL = "http://127.0.0.1:8080"
DEFAULT_TIMEOUT = 0.15  # a little more than a daemon with default settings can take


class Error(Exception):
    """A call gave no decision. A denial is not an error."""


class Unavailable(Error):
    """The daemon did not answer. The call may still have been charged, so do not repeat it."""


class Refused(Error):
    """The daemon rejected an invalid call, and charged nothing."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(status, code, message)
        self.status = status
        self.code = code  # such as "unknown_policy"
        self.message = message

    def __str__(self) -> str:
        return f"{self.status} {self.code}: {self.message}"


# Caller-supplied rates, by the names of the policy's limits: {"day": "5000/day"}. An in_flight limit takes a number.
Limits = Mapping[str, str | int]

Fields = dict[str, Any]  # of a JSON object


@dataclass(frozen=True, slots=True)
class Request:
    """A cost to one key under one policy."""

    key: str | int
    policy: str = "default"
    cost: int = 1
    limits: Limits | None = field(default=None, hash=False)


# One key, or 1 to 16 requests that pass or fail together.
Subject = str | int | list[Request] | tuple[Request, ...]


@dataclass(frozen=True, slots=True)
class Decision:
    """The daemon's answer. Times are in seconds.

    Of several limits, it describes the one that denies the request for longest, or else the one closest to denying.
    """

    allowed: bool
    reason: str  # ok, exempt, shadow; limited, overload, cost_exceeds_limit, store_unavailable, blocked
    policy: str
    limit: int  # the capacity now in force
    remaining: int
    debt: int  # cost that charge has recorded past the limit
    reset: float  # until the whole capacity is free
    retry_after: float  # 0 if allowed, or if waiting cannot help
    delay: float  # a leaky bucket's wait before going ahead
    scale: float
    source: str  # redis, memory or fallback
    headers: Mapping[str, str]  # the rate-limit headers to pass on, in lower case
    tag: str = ""  # for its report; set if it was allowed with a path or route, and its policy has a target
    free: bool = False  # it cost nothing, and is not to be reported
    lease: str = field(default="", repr=False)  # set if its policy needs to hear how the request ends
    lease_time: float = 0.0  # until the lease expires, unless it is renewed

    def __bool__(self) -> bool:
        """Otherwise `if client.check(key)` would admit everything."""
        return self.allowed


@dataclass(frozen=True, slots=True)
class Answer:
    """A whole HTTP answer."""

    status: int
    headers: Mapping[str, str]
    body: bytes


def subject_fields(key: Subject, policy: str, cost: int | None, limits: Limits | None) -> Fields:
    if isinstance(key, list | tuple):
        if policy != "default" or cost not in (None, 1) or limits:
            raise TypeError("adaptived: with a list, each Request has its own policy, cost and limits")
        return {"checks": [subject_fields(each.key, each.policy, each.cost, each.limits) for each in key]}
    fields: Fields = {"key": key, "policy": policy}
    if cost is not None:  # otherwise a route rule may set it
        fields["cost"] = cost
    if limits:
        fields["limits"] = {name: str(rate) for name, rate in limits.items()}
    return fields


def release_fields(lease: str, status: int | None) -> Fields:
    return {"lease": lease} if status is None else {"lease": lease, "status": status}


def without(fields: Fields, names: Collection[str]) -> Fields:
    kept = {name: value for name, value in fields.items() if name not in names}
    if "checks" in kept:
        kept["checks"] = [without(check, names) for check in kept["checks"]]
    return kept


_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def encode(fields: Fields) -> bytes:
    # A lone surrogate is sent as it is, so that the daemon's error names it.
    return _to_json(fields).encode(errors="surrogatepass")


def require_success(answer: Answer) -> None:
    if answer.status < 300 or answer.status == 429:
        return
    if answer.status >= 500:
        raise Unavailable(f"the daemon's address answered {answer.status}")
    try:
        problem = json.loads(answer.body)
        code, message = problem["error"], problem["message"]
    except (ValueError, KeyError, TypeError):  # a proxy's error page
        code, message = "unknown", "the answer is not a daemon's"
    raise Refused(answer.status, code, message)


def decode(answer: Answer) -> Decision:
    require_success(answer)
    try:
        headers = {name: value for name, value in answer.headers.items() if _is_passed_on(name)}
        return _decision(json.loads(answer.body), headers)
    except (ValueError, KeyError, TypeError):
        raise Unavailable("the answer is not a decision; is the URL a daemon's?") from None


def decode_batch(answer: Answer, checks: int) -> list[Decision | Refused]:
    require_success(answer)
    try:
        outcomes = [
            Refused(fields["status"], fields["error"], fields["message"])
            if "error" in fields
            else _decision(fields, {name.lower(): value for name, value in fields.get("headers", {}).items()})
            for fields in json.loads(answer.body)["answers"]
        ]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise Unavailable("the answer is not a list of decisions; is the URL a daemon's?") from None
    if len(outcomes) != checks:
        raise Unavailable(f"a batch of {checks} checks got {len(outcomes)} answers")
    return outcomes


def _decision(fields: Fields, headers: Mapping[str, str]) -> Decision:
    return Decision(
        allowed=fields["allowed"],
        reason=fields["reason"],
        policy=fields["policy"],
        limit=fields["limit"],
        remaining=fields["remaining"],
        debt=fields.get("debt", 0),
        reset=fields["reset_ms"] / 1000,
        retry_after=fields["retry_after_ms"] / 1000,
        delay=fields["delay_ms"] / 1000,
        scale=fields["scale"],
        source=fields["source"],
        headers=headers,
        tag=fields.get("tag", ""),
        free=fields.get("free", False),
        lease=fields.get("lease", ""),
        lease_time=fields.get("lease_ms", 0) / 1000,
    )


def _is_passed_on(name: str) -> bool:
    return "ratelimit" in name or name == "retry-after"
