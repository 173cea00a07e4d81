"""Follows a WSGI request to the end of its answer, and tells its visit."""

import io
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType
from wsgiref.types import InputStream, StartResponse, WSGIApplication, WSGIEnvironment

from ._queue import time_in_socket
from ._visit import Visit

_ExcInfo = tuple[type[BaseException], BaseException, TracebackType] | tuple[None, None, None]


def follow(app: WSGIApplication, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    """Runs an application within a visit, which it opens unless an outer layer has."""
    if Visit.open_in(environ):
        return app(environ, start_response)
    return _Exchange(environ, start_response).run(app)


def open_visit(environ: WSGIEnvironment) -> Visit:
    visit = Visit(environ, queued=time_in_socket(environ.get("gunicorn.socket")))
    if environ["REQUEST_METHOD"] == "GET" and environ.get("HTTP_UPGRADE", "").lower() == "websocket":
        visit.upgrade()
    if not _is_buffered(environ["wsgi.input"]):
        environ["wsgi.input"] = _TimedInput(environ["wsgi.input"], visit)
    return visit


def read_untimed(visit: Visit, read: Callable[..., bytes], *args: object, **kwargs: object) -> bytes:
    """Stops the watch while it waits for the client."""
    visit.watch.pause()
    try:
        return read(*args, **kwargs)
    except Exception:
        visit.client_left = True
        raise
    finally:
        visit.watch.resume()


class Body:
    """An answer that is made as it is sent. It begins with its first chunk that is not empty, as in PEP 3333."""

    def __init__(self, chunks: Iterable[bytes], visit: Visit, begin: Callable[[], None]) -> None:
        self._chunks = chunks
        self._visit = visit
        self._begin = begin

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in self._chunks:
                if chunk:
                    self._begin()
                    if self._visit.is_last(len(chunk)):
                        self._visit.end()
                yield chunk
        except GeneratorExit:  # the server has stopped reading, and calls close
            raise
        except BaseException:
            self._visit.fail()
            self._visit.end()
            raise
        self._begin()
        self._visit.end()

    def close(self) -> None:
        try:
            self._begin()
            if close := getattr(self._chunks, "close", None):
                close()
        finally:
            self._visit.end()


class _Exchange:
    def __init__(self, environ: WSGIEnvironment, start_response: StartResponse) -> None:
        self._environ = environ
        self._start_response = start_response
        self._visit = open_visit(environ)
        self._status = 0
        self._length: str | None = None

    def run(self, app: WSGIApplication) -> Iterable[bytes]:
        try:
            chunks = app(self._environ, self._start)
        except BaseException:  # gunicorn ends a worker that is stuck with SystemExit
            self._visit.fail()
            self._visit.end()
            raise
        # A server measures a list, and sends a file without reading it, so those are best left as they are.
        if isinstance(chunks, list | tuple) or (self._is_file(chunks) and not self._visit.leases):
            self._begin()
            self._visit.end()
            return chunks
        return Body(chunks, self._visit, self._begin)

    def _is_file(self, chunks: Iterable[bytes]) -> bool:
        # uWSGI's wrapper is a function, which returns the file itself.
        return type(chunks) is self._environ.get("wsgi.file_wrapper") or hasattr(chunks, "fileno")

    def _start(
        self, status: str, headers: list[tuple[str, str]], exc_info: _ExcInfo | None = None
    ) -> Callable[[bytes], object]:
        own = {name.lower(): value for name, value in headers}
        ours = [header for header in self._visit.headers.items() if header[0] not in own]
        write = self._start_response(status, [*headers, *ours], exc_info)
        self._status, self._length = int(status[:3]), own.get("content-length")

        def begin_and_write(chunk: bytes) -> object:
            self._begin()
            if self._visit.is_last(len(chunk)):
                self._visit.end()
            return write(chunk)

        return begin_and_write

    def _begin(self) -> None:
        if self._status:
            self._visit.begin_answer(self._status, self._length, self._environ["REQUEST_METHOD"])


def _is_buffered(stream: InputStream) -> bool:
    """A server whose input can seek has read the whole body already."""
    return isinstance(stream, io.IOBase) and stream.seekable()


class _TimedInput(io.BufferedIOBase):
    """The base class builds its other ways to read on these."""

    def __init__(self, stream: InputStream, visit: Visit) -> None:
        self._stream = stream
        self._visit = visit

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1, /) -> bytes:
        return self._untimed(self._stream.read, size)

    def read1(self, size: int = -1, /) -> bytes:
        return self.read(size if size >= 0 else io.DEFAULT_BUFFER_SIZE)

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._untimed(self._stream.readline, size)

    def _untimed(self, read: Callable[..., bytes], size: int | None) -> bytes:
        return read_untimed(self._visit, read) if size is None or size < 0 else read_untimed(self._visit, read, size)
