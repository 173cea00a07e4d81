import asyncio
import os
import time
from typing import Annotated

from fastapi import Depends, FastAPI, Request, WebSocket
from fastapi.responses import PlainTextResponse, StreamingResponse
from pool import Pool
from settings import DAEMON, describe, describe_briefly, options
from starlette.datastructures import Headers
from starlette.routing import Route, Router

import adaptived
from adaptived.asgi import Middleware
from adaptived.fastapi import Limiter, decision


async def plan(scope):
    return Headers(scope=scope).get("x-plan")


app = FastAPI(default_response_class=PlainTextResponse)
limiter = Limiter(app, **DAEMON)
outer = options(lambda scope, name: Headers(scope=scope).get(name, ""), PlainTextResponse)
app.add_middleware(Middleware, **DAEMON, **outer | {"policy": plan})
client = adaptived.AsyncClient(**DAEMON)
home_pool, search_pool = Pool(20, 0.02), Pool(2, 0.08)


@app.options("/")
@app.get("/")
async def home(sleep: int = 0, status: int = 200):
    await asyncio.sleep(sleep / 1000)
    return PlainTextResponse("ok", status)


@app.get("/hold")
async def hold(until: str, request: Request, status: int = 200):
    while not await asyncio.to_thread(os.path.exists, until):
        await request.is_disconnected()
        await asyncio.sleep(0.01)
    return PlainTextResponse("ok", status)


@app.get("/decision")
async def show(made: Annotated[adaptived.Decision | None, Depends(decision)]):
    return describe_briefly(made)


@app.get("/users/{id}", dependencies=[Depends(limiter.limit())])
async def user():
    return "ok"


protected = Middleware(PlainTextResponse("ok"), **DAEMON)
# Starlette's router gives the scope its route before the endpoint runs.
app.router.default = Router([Route("/files/{rest:path}", protected)])
app.mount("/orgs/{org}", Router([Route("/teams/{id}", protected)]))


@app.get("/crash")
def crash():
    raise RuntimeError("a bug")


@app.post("/upload")
async def upload(request: Request):
    return str(len(await request.body()))


@app.get("/download")
def download():
    return PlainTextResponse(bytes(64 << 20))


@app.get("/stream")
def stream():
    async def ticks():
        while True:
            yield "tick\n"
            await asyncio.sleep(0.05)

    return StreamingResponse(ticks())


@app.websocket("/socket")
async def echo(socket: WebSocket):
    await socket.accept()
    await socket.send_text(await socket.receive_text())
    await socket.close()


@app.get("/call/{op}")
async def call(op: str, cost: int, request: Request):
    requests = [adaptived.Request(key, "small", cost) for key in request.query_params.getlist("key")]
    try:
        return describe(await getattr(client, op)(requests))
    except adaptived.Refused as error:
        return f"{error.status} {error.code}"


@app.get("/tag")
async def tag():
    requests = [adaptived.Request("a"), adaptived.Request("b")]
    decision = await client.check(requests, method="PUT", path="/é?secret", route="/{name}")
    return f"{decision.reason} {decision.tag}"


@app.get("/work")
async def work():
    time.sleep(0.038)  # noqa: ASYNC251 blocks the loop as computing would, and leaves the cores to the test
    return "ok"


@app.get("/home")
async def cheap():
    await home_pool.work()
    return "ok"


@app.get("/search")
async def search():
    await search_pool.work()
    return "ok"
