"""Protects a WSGI application, such as Flask's or Django's."""

import io
import ssl
import time
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType
from wsgiref.types import InputStream, StartResponse, WSGIApplication, WSGIEnvironment

from ._api import DEFAULT_TIMEOUT, DEFAULT_URL, Decision, Error, Request, decode, encode
from ._guard import Admission, Denial, Guard
from ._http import Endpoint, checked_timeout
from ._pool import Pool
from ._question import Cost, Key, Policy, question
from ._queue import time_in_socket
from ._route import Route, requote
from ._stopwatch import Stopwatch

__all__ = ["Middleware"]

_ExcInfo = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]


class Middleware:
    """Checks each request, sets the rate-limit headers, and answers 429 or waits out a leaky bucket's delay.

    It fails open, and reports latencies and 5xx answers in the background, which lets the limits follow the load.
    policy, key and cost may be functions of the environ. Without a key, it is the peer's address.
    """

    def __init__(
        self,
        app: WSGIApplication,
        url: str = DEFAULT_URL,
        *,
        policy: Policy | Callable[[WSGIEnvironment], Policy] = None,
        key: Key | Callable[[WSGIEnvironment], Key] = None,
        cost: Cost | Callable[[WSGIEnvironment], Cost] = 1,
        token: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        tls: ssl.SSLContext | None = None,
        on_error: Callable[[Error], None] | None = None,
    ) -> None:
        self.app = app
        self._policy, self._key, self._cost = policy, key, cost
        endpoint = Endpoint(url, token, tls)
        self._pool = Pool(endpoint, checked_timeout(timeout))
        # A trial holds a whole worker, so a long timeout must make trials rarer.
        self._guard = Guard(endpoint, on_error, pause=5 * timeout)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        queued = time_in_socket(environ.get("gunicorn.socket"))
        verdict = self._judge(environ)
        if isinstance(verdict, Denial):
            start_response(f"{verdict.status.value} {verdict.status.phrase}", verdict.headers)
            return [] if environ["REQUEST_METHOD"] == "HEAD" else [verdict.body]
        flight = self._guard.admit(verdict)
        try:
            if verdict.delay:
                time.sleep(verdict.delay)
            if environ["REQUEST_METHOD"] == "GET" and environ.get("HTTP_UPGRADE", "").lower() == "websocket":
                flight.cancelled(0, timed=False)
                return self.app(environ, start_response)
            watch = Stopwatch(flight, queued)
            if not _is_buffered(environ["wsgi.input"]):
                environ["wsgi.input"] = _TimedInput(environ["wsgi.input"], watch)
            return _Exchange(start_response, verdict.headers, watch).run(self.app, environ)
        except BaseException:  # such as gevent's timeout in the delay
            flight.cancelled(queued, timed=False)
            raise

    def _judge(self, environ: WSGIEnvironment) -> Admission | Denial:
        request = question(
            self._key(environ) if callable(self._key) else self._key,
            self._policy(environ) if callable(self._policy) else self._policy,
            self._cost(environ) if callable(self._cost) else self._cost,
            environ.get("REMOTE_ADDR"),
        )
        path = requote(environ.get("SCRIPT_NAME", "") + environ.get("PATH_INFO", ""), "latin-1")
        return self._ask(request, Route(environ["REQUEST_METHOD"], path))

    def _ask(self, request: Request, route: Route) -> Admission | Denial:
        def check(with_routes: bool) -> Decision:
            body = encode(request.key, request.policy, request.cost, route if with_routes else None)
            return decode(self._pool.post("/check", body))

        try:
            self._guard.consult_breaker()
            return self._guard.obey(self._guard.compat.call(check))
        except Error as error:
            if callable(self._policy) and (other := self._guard.instead_of(request, error)):
                return self._ask(other, route)
            return self._guard.cope(request, error)


class _Exchange:
    """One admitted request, timed until its answer is ready to begin."""

    def __init__(self, start_response: StartResponse, headers: list[tuple[str, str]], watch: Stopwatch) -> None:
        self._start_response = start_response
        self._headers = headers
        self._watch = watch
        self._status = ""
        self._body: Iterable[bytes] = ()

    def run(self, app: WSGIApplication, environ: WSGIEnvironment) -> Iterable[bytes]:
        try:
            self._body = app(environ, self._start)
        except BaseException:  # gunicorn ends a worker that is stuck with SystemExit
            self._watch.stop(failed=True)
            raise
        if not self._status:  # the application is a generator, and has yet to run
            return self
        self._stop()
        return self._body

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._body:
                self._stop()
                yield chunk
        except Exception:
            self._watch.stop(failed=True)
            raise
        self._stop()

    def close(self) -> None:
        self._stop()
        if close := getattr(self._body, "close", None):
            close()

    def _start(
        self, status: str, headers: list[tuple[str, str]], exc_info: _ExcInfo | None = None
    ) -> Callable[[bytes], object]:
        self._status = status
        own = {name.lower() for name, _ in headers}
        write = self._start_response(status, [*headers, *(h for h in self._headers if h[0] not in own)], exc_info)

        def stop_and_write(data: bytes) -> object:
            self._stop()
            return write(data)

        return stop_and_write

    def _stop(self) -> None:
        self._watch.stop(failed=self._status.startswith("5"))


def _is_buffered(stream: InputStream) -> bool:
    """A server whose input can seek has read the whole body already."""
    return isinstance(stream, io.IOBase) and stream.seekable()


class _TimedInput(io.BufferedIOBase):
    """Stops the watch while it waits for the client. The base class builds its other ways to read on these."""

    def __init__(self, stream: InputStream, watch: Stopwatch) -> None:
        self._stream = stream
        self._watch = watch

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1, /) -> bytes:
        with self._watch.paused():
            return self._stream.read() if size is None or size < 0 else self._stream.read(size)

    def read1(self, size: int = -1, /) -> bytes:
        return self.read(size if size >= 0 else io.DEFAULT_BUFFER_SIZE)

    def readline(self, size: int | None = -1, /) -> bytes:
        with self._watch.paused():
            return self._stream.readline() if size is None or size < 0 else self._stream.readline(size)
