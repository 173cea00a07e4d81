"""These tests need daemons, which TestIntegrationThePythonClientsOwnTests starts."""

import json
import os
import queue
import ssl
import uuid

import pytest
from sites import SITES

from adaptived._http import Endpoint
from adaptived._reporter import Reporter


@pytest.fixture
def plain_daemon():
    return {"url": os.environ["ADAPTIVED_URL"], "token": os.environ["ADAPTIVED_API_TOKEN"], "timeout": 60}


@pytest.fixture(params=["http", "https"])
def daemon(request, plain_daemon):
    if request.param == "http":
        return plain_daemon
    return plain_daemon | {"url": os.environ["TLS_URL"], "tls": ssl.create_default_context(cafile=os.environ["TLS_CA"])}


@pytest.fixture(params=SITES)
def site(request):
    return request.param


@pytest.fixture(params=["everywhere", "route"])
def layer(request):
    return request.param


@pytest.fixture
def key():
    return f"ü{uuid.uuid4()}"


@pytest.fixture
def reports(monkeypatch):
    """The seconds, and whether it failed, of each request that is reported."""
    seen, add = queue.Queue(), Reporter.add

    def spy(self, policy, tag, seconds, failed):
        seen.put((seconds, failed))
        add(self, policy, tag, seconds, failed)

    monkeypatch.setattr(Reporter, "add", spy)
    return seen


@pytest.fixture
def endings(monkeypatch):
    """How each admission has ended, with its policy."""
    seen, add, cancel = [], Reporter.add, Reporter.cancel

    def spy_on_add(self, policy, tag, seconds, failed):
        seen.append((policy, "failed" if failed else "answered"))
        add(self, policy, tag, seconds, failed)

    def spy_on_cancel(self, policy, tag, seconds, timed):
        seen.append((policy, "cancelled" if seconds else "waived"))
        cancel(self, policy, tag, seconds, timed)

    monkeypatch.setattr(Reporter, "add", spy_on_add)
    monkeypatch.setattr(Reporter, "cancel", spy_on_cancel)
    return seen


@pytest.fixture
def sent(monkeypatch):
    """Gives the bodies that have been posted to a path."""
    calls, post = [], Endpoint.post

    def spy(self, path, body):
        calls.append((path, body))
        return post(self, path, body)

    monkeypatch.setattr(Endpoint, "post", spy)
    return lambda wanted: [json.loads(body) for path, body in calls if path == wanted]
