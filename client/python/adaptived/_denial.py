"""The usual answer to a request that may not go ahead."""

import json
import math
from http import HTTPStatus
from typing import NamedTuple

from ._api import Decision

_MESSAGES = {
    "invalid_key": "The request does not say whom it is from.",
    "blocked": "This client is blocked.",
    "cost_exceeds_limit": "This request costs more than the limit allows.",
    "limited": "Too many requests. Try again in {} s.",
}


class Denial(NamedTuple):
    decision: Decision | None  # there is none for a key that the policy cannot use

    @property
    def status(self) -> HTTPStatus:
        return HTTPStatus.BAD_REQUEST if self.decision is None else HTTPStatus.TOO_MANY_REQUESTS

    def content(self) -> tuple[bytes, dict[str, str]]:
        """Returns the body, and the headers that describe it."""
        reason, seconds = "invalid_key", 0
        if self.decision is not None:
            reason, seconds = self.decision.reason, math.ceil(self.decision.retry_after)
        message = _MESSAGES.get(reason, "The service is busy. Try again in {} s.").format(seconds)
        text = json.dumps({"error": reason, "message": message, "retry_after": seconds}, separators=(",", ":")) + "\n"
        return text.encode(), {"content-type": "application/json", "content-length": str(len(text))}
