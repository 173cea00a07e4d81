"""Follows an ASGI request to the end of its answer, and tells its visit."""

import asyncio
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from ._visit import Visit

# As the frameworks declare them.
Scope = MutableMapping[str, Any]
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

# The status of each message that begins an answer, unless it has its own.
_BEGINNINGS = {"http.response.start": 200, "websocket.http.response.start": 403, "websocket.accept": 101}
_BODIES = {"http.response.body", "websocket.http.response.body"}


def follow(app: App, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
    """Runs an application within a visit, which it opens unless an outer layer has."""
    if Visit.open_in(scope):
        return app(scope, receive, send)
    return _Exchange(scope, receive, send).run(app)


class _Exchange:
    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._outer_receive, self._outer_send = scope, receive, send
        self._visit = Visit(scope)
        self._uploading = True
        if scope["type"] == "websocket":
            self._visit.upgrade()

    async def run(self, app: App) -> None:
        try:
            await app(self._scope, self._receive, self._send)
        except asyncio.CancelledError:
            self._visit.client_left = True
            raise
        except Exception:
            self._visit.fail()
            raise
        finally:
            await self._visit.aend()

    async def _receive(self) -> Message:
        if self._uploading:
            self._visit.watch.pause()
            try:
                message = await self._outer_receive()
            except Exception:
                self._visit.client_left = True
                raise
            finally:
                self._visit.watch.resume()
            self._uploading = message.get("more_body", False)
        else:  # a task is listening for the client to leave, while the work goes on
            message = await self._outer_receive()
        if message["type"] == "http.disconnect":
            self._visit.client_left = True
        return message

    async def _send(self, message: Message) -> None:
        kind, visit = message["type"], self._visit
        if kind in _BEGINNINGS:
            message = self._begin(message)
        # The leases end before the answer does, or the client's next request could be refused for this one.
        if visit.leases and self._completes_answer(message):
            await visit.aend()
        await self._outer_send(message)

    def _begin(self, message: Message) -> Message:
        headers = list(message.get("headers") or ())
        own = {name.lower(): value for name, value in headers}
        status = message.get("status", _BEGINNINGS[message["type"]])
        self._visit.begin_answer(status, own.get(b"content-length"), self._scope.get("method", ""))
        for name, value in self._visit.headers.items():
            if (encoded := name.encode("latin-1")) not in own:
                headers.append((encoded, value.encode("latin-1")))
        return {**message, "headers": headers}

    def _completes_answer(self, message: Message) -> bool:
        if message["type"] in _BODIES and not message.get("more_body"):
            return True
        return message["type"] == "http.response.pathsend" or self._visit.is_last(len(message.get("body", b"")))
