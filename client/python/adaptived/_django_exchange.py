"""Follows a Django request to the end of its answer, and tells its visit."""

import asyncio
import functools
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, MutableMapping
from typing import Any

from django.core.exceptions import BadRequest, PermissionDenied, SuspiciousOperation
from django.http import Http404, HttpRequest, HttpResponseBase, StreamingHttpResponse
from django.http.multipartparser import MultiPartParserError

from ._visit import Visit
from ._wsgi_exchange import Body, open_visit, read_untimed

# What Django will answer to a view's exception.
_STATUSES = {Http404: 404, PermissionDenied: 403, BadRequest: 400, SuspiciousOperation: 400, MultiPartParserError: 400}


def context_of(request: HttpRequest) -> MutableMapping[str, Any]:
    """Returns the scope or the environ, where a middleware around the whole project also keeps its visit."""
    return getattr(request, "scope", request.META)


def follow(request: HttpRequest, run: Callable[[Visit], HttpResponseBase]) -> HttpResponseBase:
    """Runs a view within a visit, which it opens unless an outer layer has."""
    if visit := Visit.open_in(context_of(request)):
        return run(visit)
    visit, streams = _open(request), False
    try:
        response = run(visit)
        streams = _answer(request, response, visit)
        return response
    except BaseException as error:
        visit.fail(_status_of(error))
        raise
    finally:
        if not streams:
            visit.end()


async def afollow(request: HttpRequest, run: Callable[[Visit], Awaitable[HttpResponseBase]]) -> HttpResponseBase:
    if visit := Visit.open_in(context_of(request)):
        return await run(visit)
    visit, streams = _open(request), False
    try:
        response = await run(visit)
        streams = _answer(request, response, visit)
        return response
    except asyncio.CancelledError:
        visit.client_left = True
        raise
    except Exception as error:
        visit.fail(_status_of(error))
        raise
    finally:
        if not streams:
            await visit.aend()


def _open(request: HttpRequest) -> Visit:
    if hasattr(request, "scope"):  # under ASGI, Django has read the whole body already
        return Visit(request.scope)
    visit = open_visit(request.META)
    for name in "read", "readline":  # the request has taken hold of the server's input already
        setattr(request, name, functools.partial(read_untimed, visit, getattr(request, name)))
    return visit


def _status_of(error: BaseException) -> int:
    known = (status for kind, status in _STATUSES.items() if isinstance(error, kind))
    return next(known, getattr(error, "status_code", 500))  # Django REST framework's exceptions have their own


def _answer(request: HttpRequest, response: HttpResponseBase, visit: Visit) -> bool:
    """Sets the headers. Returns whether the answer is a stream, which then ends the visit itself."""
    for name, value in visit.headers.items():
        response.setdefault(name, value)
    begin = functools.partial(
        visit.begin_answer, response.status_code, response.get("content-length"), request.method or ""
    )
    is_file = getattr(response, "file_to_stream", None) is not None  # which a server can send without reading it
    if not isinstance(response, StreamingHttpResponse) or (is_file and not visit.leases):
        begin()
        return False
    chunks = response.streaming_content
    if isinstance(chunks, AsyncIterable):
        begin()
        response.streaming_content = _AsyncBody(chunks, visit)
    else:
        response.streaming_content = Body(chunks, visit, begin)
    return True


class _AsyncBody:
    def __init__(self, chunks: AsyncIterable[bytes], visit: Visit) -> None:
        self._chunks = chunks
        self._visit = visit

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            async for chunk in self._chunks:
                if self._visit.is_last(len(chunk)):
                    await self._visit.aend()
                yield chunk
        finally:
            await self._visit.aend()

    def close(self) -> None:
        """Django calls this from a thread, also for a stream that it never began."""
        self._visit.end()
