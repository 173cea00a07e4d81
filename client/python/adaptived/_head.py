"""What a check needs from the head of a request, read from an environ or a scope."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, unquote_to_bytes

from ._route import MAX_PATH, Route

_ASCII = bytes(range(0x80))


class Head(NamedTuple):
    route: Route = Route()
    peer: str | None = None
    preflight: bool = False


def from_environ(environ: Mapping[str, Any], template: str = "", encoding: str = "latin-1") -> Head:
    """Takes the encoding that the environ's paths were decoded with."""
    method = environ["REQUEST_METHOD"].upper()  # as the frameworks read it
    preflight = method == "OPTIONS" and "HTTP_ORIGIN" in environ and "HTTP_ACCESS_CONTROL_REQUEST_METHOD" in environ
    root, rest = (environ.get(name, "").encode(encoding, "replace") for name in ("SCRIPT_NAME", "PATH_INFO"))
    target = environ.get("RAW_URI") or environ.get("REQUEST_URI") or ""
    raw = target.encode("latin-1", "replace").partition(b"?")[0].partition(b"#")[0]
    # The raw target is used only if it agrees with the server's decoded path. It may be a whole URL, for example.
    agrees = raw.startswith(b"/") and unquote_to_bytes(raw).endswith(rest)
    path = _text(raw) if agrees else _requote(root + rest)
    # Under a prefix, one template may stand for routes of several applications.
    return Head(Route(method, path, "" if root else template), environ.get("REMOTE_ADDR"), preflight)


def from_scope(scope: Mapping[str, Any], template: str = "") -> Head:
    method = scope.get("method", "GET").upper()  # a WebSocket's handshake has none
    preflight = method == "OPTIONS" and {b"origin", b"access-control-request-method"} <= dict(scope["headers"]).keys()
    raw, client = scope.get("raw_path"), scope.get("client")
    path = _text(raw) if raw else _requote(scope.get("path", "").encode(errors="replace"))
    return Head(Route(method, path, template), client[0] if client else None, preflight)


def starlette_template(scope: Mapping[str, Any]) -> str:
    # FastAPI keeps the prefixes of included routers apart from the route.
    route = scope.get("fastapi", {}).get("effective_route_context") or scope.get("route")
    template = getattr(route, "path", "")
    # A catch-all stands for many routes. So does a template under a mount, as it lacks the prefix.
    return "" if not isinstance(template, str) or ":path}" in template or "app_root_path" in scope else template


def _text(raw: bytes) -> str:
    return raw.decode() if raw.isascii() else quote(raw[:MAX_PATH], safe=_ASCII)


def _requote(path: bytes) -> str:
    """Encodes a path that the server has decoded, so that a ? or % in it keeps its meaning."""
    return quote(path[:MAX_PATH], safe="/:@!$&'()*+,;=") or "/"
