"""What is asked of the daemon, and what it answers."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from ._route import Route

DEFAULT_URL = "http://127.0.0.1:8080"
DEFAULT_TIMEOUT = 0.15  # a little more than a daemon with default settings can take


class Error(Exception):
    """A call gave no decision. A denial is not an error."""


class Unavailable(Error):
    """The daemon did not answer. The call may still have been charged, so do not repeat it."""


class Refused(Error):
    """The daemon refused a faulty call, and charged nothing."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(status, code, message)
        self.status = status
        self.code = code  # such as "unknown_policy"
        self.message = message

    def __str__(self) -> str:
        return f"{self.status} {self.code}: {self.message}"


@dataclass(frozen=True, slots=True)
class Request:
    """A cost to one key under one policy."""

    key: str | int
    policy: str = "default"
    cost: int = 1


# One key, or 1 to 16 requests that pass or fail together.
Subject = str | int | list[Request] | tuple[Request, ...]


@dataclass(frozen=True, slots=True)
class Decision:
    """The limit that denied a request for longest, or else the one closest to denying. Times are in seconds."""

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

    def __bool__(self) -> bool:
        """Otherwise `if client.check(key)` would admit everything."""
        return self.allowed


@dataclass(frozen=True, slots=True)
class Answer:
    """A whole HTTP answer."""

    status: int
    headers: Mapping[str, str]
    body: bytes


def encode(key: Subject, policy: str, cost: int, route: Route | None = None, *, peek: bool = False) -> bytes:
    body: dict[str, object]
    if isinstance(key, list | tuple):
        if (policy, cost) != ("default", 1):
            raise TypeError("adaptived: with a list, each Request has its own policy and cost")
        body = {"checks": [asdict(request) for request in key]}
    else:
        body = {"key": key, "policy": policy, "cost": cost}
    if route:
        body |= route.fields()
    if peek:
        body["peek"] = True
    # A lone surrogate is sent as it is, so that the daemon's error names it.
    return json.dumps(body, ensure_ascii=False).encode(errors="surrogatepass")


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
        fields = json.loads(answer.body)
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
            headers={name: value for name, value in answer.headers.items() if _is_passed_on(name)},
            tag=fields.get("tag", ""),
        )
    except (ValueError, KeyError, TypeError):
        raise Unavailable("the answer is not a decision; is the URL a daemon's?") from None


def _is_passed_on(name: str) -> bool:
    return "ratelimit" in name or name == "retry-after"
