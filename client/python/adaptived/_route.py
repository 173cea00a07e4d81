"""A request's method, path and route, in a form that the daemon accepts whatever the client sent."""

import re
from typing import NamedTuple
from urllib.parse import quote

# The daemon reads no more than this.
MAX_METHOD = 32
MAX_PATH = 2048
MAX_ROUTE = 256

_NEEDS_ESCAPE = re.compile(r'[^ -~]|["\\]')  # in JSON


class Route(NamedTuple):
    method: str = ""
    path: str = ""
    name: str = ""

    def fields(self) -> dict[str, str]:
        """Returns the fields that it adds to a check."""
        fields = {}
        if self.method:
            fields["method"] = _printable(self.method, MAX_METHOD)
        if path := self.path.partition("?")[0]:
            fields["path"] = _printable(path, MAX_PATH)
        if self.name:
            fields["route"] = _printable(self.name, MAX_ROUTE)
        return fields


def _printable(text: str, limit: int) -> str:
    return _NEEDS_ESCAPE.sub(_percent_encode, text[:limit])[:limit]


def _percent_encode(character: re.Match[str]) -> str:
    return quote(character[0], errors="surrogatepass")
