"""The little HTTP/1.1 that the daemon needs, without I/O, for both kinds of connection."""

import ssl
from urllib.parse import quote, urlsplit

from ._api import Answer

MAX_ANSWER = 1 << 20  # room for a full batch of the longest leases
MAX_CONNECTIONS = 64  # that are kept, and for an event loop also that are in use
IDLE_SECONDS = 60.0  # the daemon closes them after 120

# A timeout is ten short waits in a row, so that a stall of this process uses up at most a tenth of it.
# With one wait, checks would fail open in an overload, just when they are needed.
TIMEOUT_PARTS = 10


class Endpoint:
    """Where a daemon is, and how a call to it is written."""

    def __init__(self, url: str, token: str | None, tls: ssl.SSLContext | None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            raise ValueError("adaptived: the url must be like http://127.0.0.1:8080")
        if token and not token.isprintable():
            raise ValueError("adaptived: the token holds a line break or another control character")
        secure = parts.scheme == "https"
        self.host = parts.hostname
        self.port = parts.port or (443 if secure else 80)
        self.tls = (tls or ssl.create_default_context()) if secure else None
        self._prefix = quote(parts.path.rstrip("/"), safe="/%")
        self._headers = f"Host: {parts.netloc}\r\nContent-Type: application/json\r\n"
        if token:
            self._headers += f"Authorization: Bearer {token}\r\n"

    def post(self, path: str, body: bytes) -> bytes:
        head = f"POST {self._prefix}{path} HTTP/1.1\r\n{self._headers}Content-Length: {len(body)}\r\n\r\n"
        return head.encode() + body


def parse(data: bytes) -> Answer | None:
    """Returns the answer that data holds, or None if more is to come. Raises ValueError if it holds none."""
    if len(data) > MAX_ANSWER:
        raise ValueError("the answer is too large")
    head, ended, rest = data.partition(b"\r\n\r\n")
    if not ended:
        return None
    first, *lines = head.decode("latin-1").split("\r\n")
    if not first.startswith("HTTP/1."):
        raise ValueError("the answer is not HTTP")
    headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    body: bytes | None
    if headers.get("transfer-encoding") == "chunked":  # a proxy's doing
        body = _join_chunks(rest)
    else:
        body = rest if len(rest) >= int(headers.get("content-length", 0)) else None
    return None if body is None else Answer(int(first[9:12]), headers, body)


def _join_chunks(data: bytes) -> bytes | None:
    body = b""
    while True:
        line, ended, data = data.partition(b"\r\n")
        if not ended:
            return None
        size = int(line.partition(b";")[0], 16)
        if len(data) < size + 2:
            return None
        if size <= 0:
            return body
        body, data = body + data[:size], data[size + 2 :]


def keeps_alive(answer: Answer) -> bool:
    return answer.headers.get("connection", "").lower() != "close"


def checked_timeout(seconds: float) -> float:
    if not isinstance(seconds, int | float) or not 0 < seconds <= 3600:
        raise ValueError("adaptived: the timeout must be a number of seconds above 0, and at most an hour")
    return seconds
