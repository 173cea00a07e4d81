"""What one report holds."""

import json
import random
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_LATENCIES = 4096  # beyond that it holds a random sample
MAX_CANCELLED = 4096
MAX_ROUTES = 256


class Cancelled(NamedTuple):
    """A request that has ended without an answer."""

    tag: str
    waited_ms: float
    timed: bool  # the application ran, and was timed

    def fields(self) -> dict[str, str | float]:
        return {"tag": self.tag, "waited_ms": self.waited_ms} if self.tag else {"waited_ms": self.waited_ms}


@dataclass
class Report:
    policy: str
    instance: str
    latencies_ms: list[float] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)  # one for each latency
    requests: int = 0
    errors: int = 0
    in_flight: dict[str, int] = field(default_factory=dict)
    cancelled: list[Cancelled] = field(default_factory=list)

    def add(self, tag: str, ms: float, failed: bool) -> None:
        self.requests += 1
        self.errors += failed
        if len(self.latencies_ms) < MAX_LATENCIES:
            self.latencies_ms.append(ms)
            self.tags.append(tag)
        elif (i := random.randrange(self.requests)) < MAX_LATENCIES:
            self.latencies_ms[i], self.tags[i] = ms, tag

    def cancel(self, request: Cancelled) -> None:
        if len(self.cancelled) < MAX_CANCELLED:
            self.cancelled.append(request)
        else:  # the daemon must still hear that it has ended
            self.add(request.tag, request.waited_ms, False)

    def encode(self) -> bytes:
        return self._encode(vars(self) | {"cancelled": [request.fields() for request in self.cancelled]})

    def encode_without_routes(self) -> bytes | None:
        """Returns the fields that an older daemon accepts, if any. For it, a cancelled request becomes a latency."""
        while self.cancelled:
            if (request := self.cancelled.pop()).timed:
                self.add(request.tag, request.waited_ms, False)
        known = "policy", "instance", "latencies_ms", "requests", "errors"
        return self._encode({name: vars(self)[name] for name in known}) if self.requests else None

    def _encode(self, body: dict[str, object]) -> bytes:
        if self.requests == len(self.latencies_ms):
            del body["requests"]  # the first release's daemons refuse the field
        return json.dumps(body, separators=(",", ":")).encode()
