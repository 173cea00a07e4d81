"""A client for the adaptived rate limiter.

The middleware is in adaptived.wsgi and adaptived.asgi. adaptived.fastapi, adaptived.flask and adaptived.django
check a request inside its framework, where the user is known.
"""

from ._api import Decision, Error, Refused, Request, Unavailable
from ._client import AsyncClient, Client

__all__ = ["AsyncClient", "Client", "Decision", "Error", "Refused", "Request", "Unavailable"]
