import os
import threading
import time

from flask import Flask, Response, request
from flask_sock import Sock
from settings import DAEMON, describe, describe_briefly, options
from werkzeug.datastructures import EnvironHeaders

import adaptived
from adaptived.flask import Limiter, decision
from adaptived.wsgi import Middleware


def header(environ, name):
    return EnvironHeaders(environ).get(name, "")


app = Flask(__name__)
app.config["PROPAGATE_EXCEPTIONS"] = True
limiter = Limiter(app, **DAEMON)
app.wsgi_app = Middleware(app.wsgi_app, **DAEMON, **options(header, Response))
client = adaptived.Client(**DAEMON)
database = threading.Semaphore(2)


@app.get("/")
def home():
    time.sleep(request.args.get("sleep", 0, int) / 1000)
    return "ok", request.args.get("status", 200, int)


@app.get("/hold")
def hold():
    while not os.path.exists(request.args["until"]):
        time.sleep(0.01)
    return "ok", request.args.get("status", 200, int)


@app.get("/decision")
def show():
    return describe_briefly(decision())


@app.get("/users/<id>")
@app.get("/files/<path:id>")
@limiter.limit()
def protected(id):
    return "ok"


@app.get("/crash")
def crash():
    raise RuntimeError("a bug")


@app.post("/upload")
def upload():
    return str(len(request.get_data()))


@app.get("/download")
def download():
    return bytes(64 << 20)


@app.get("/stream")
def stream():
    def ticks():
        while True:
            yield "tick\n"
            time.sleep(0.05)

    return ticks()


@Sock(app).route("/socket")
def echo(socket):
    socket.send(socket.receive())


@app.get("/call/<op>")
def call(op):
    requests = [adaptived.Request(key, "small", int(request.args["cost"])) for key in request.args.getlist("key")]
    try:
        return describe(getattr(client, op)(requests))
    except adaptived.Refused as error:
        return f"{error.status} {error.code}"


@app.get("/tag")
def tag():
    requests = [adaptived.Request("a"), adaptived.Request("b")]
    decision = client.check(requests, method="PUT", path="/é?secret", route="/{name}")
    return f"{decision.reason} {decision.tag}"


@app.get("/work")
def work():
    with database:
        time.sleep(0.038)
    return "ok"
