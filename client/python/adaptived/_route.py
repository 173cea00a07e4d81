"""What a request asks of the service, in a form that the daemon accepts whatever the client sent."""

from dataclasses import dataclass
from urllib.parse import quote

# The daemon reads no more than this.
MAX_METHOD = 32
MAX_PATH = 2048
MAX_ROUTE = 256

_UNESCAPED_IN_JSON = bytes(c for c in range(0x20, 0x7F) if c not in b'"\\')


@dataclass(frozen=True, slots=True)
class Route:
    method: str = ""
    path: str = ""
    name: str = ""

    def fields(self) -> dict[str, str]:
        """Returns the fields that it adds to a check."""
        fields = {
            "method": _printable(self.method, MAX_METHOD),
            "path": _printable(self.path.partition("?")[0], MAX_PATH),
            "route": _printable(self.name, MAX_ROUTE),
        }
        return {name: value for name, value in fields.items() if value}


def requote(path: str, encoding: str) -> str:
    """Encodes a path that the server has decoded, so that a ? or % in it keeps its meaning."""
    return quote(path[:MAX_PATH], safe="/:@!$&'()*+,;=", encoding=encoding, errors="replace") or "/"


def _printable(text: str, limit: int) -> str:
    return quote(text[:limit], safe=_UNESCAPED_IN_JSON, errors="surrogatepass")[:limit]
