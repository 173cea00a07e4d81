"""A hello-world for the benchmark. LIMITER is none, adaptived, or peer: the limits package on async redis-py."""

import os

from fastapi import FastAPI
from fastapi.responses import PlainTextResponse
from limits import RateLimitItemPerSecond
from limits.aio.storage import RedisStorage
from limits.aio.strategies import FixedWindowRateLimiter

from adaptived.asgi import Middleware


def api_key(scope):
    return dict(scope["headers"]).get(b"x-api-key", b"")


class Peer:
    """The least that a user of limits would write: its cheapest strategy, one call to Redis, and no headers."""

    def __init__(self, app):
        self.app = app
        self.limiter = FixedWindowRateLimiter(
            RedisStorage("async+" + os.environ["REDIS_URL"], implementation="redispy")
        )
        self.rate = RateLimitItemPerSecond(1_000_000)

    async def __call__(self, scope, receive, send):
        allowed = scope["type"] != "http" or await self.limiter.hit(self.rate, api_key(scope).decode("latin-1"))
        await (self.app if allowed else PlainTextResponse("Too many requests.", 429))(scope, receive, send)


app = FastAPI()
match os.environ["LIMITER"]:
    case "adaptived":
        app.add_middleware(Middleware, url=os.environ["ADAPTIVED_URL"], key=api_key)
    case "peer":
        app.add_middleware(Peer)
    case other if other != "none":
        raise SystemExit("LIMITER must be none, adaptived or peer")


@app.get("/")
async def hello():
    return {"hello": "world"}
