"""A client for the adaptived rate limiter. The middleware is in adaptived.wsgi and adaptived.asgi."""

from ._api import Decision, Error, Refused, Request, Unavailable
from ._client import AsyncClient, Client

__all__ = ["AsyncClient", "Client", "Decision", "Error", "Refused", "Request", "Unavailable"]
