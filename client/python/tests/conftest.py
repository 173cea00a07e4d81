"""These tests need daemons, which TestIntegrationTheClientsOwnTests starts."""

import os
import queue
import ssl
import uuid

import pytest

from adaptived._reporter import Reporter


@pytest.fixture(params=["http", "https"])
def daemon(request):
    options = {"url": os.environ["ADAPTIVED_URL"], "token": os.environ["ADAPTIVED_API_TOKEN"], "timeout": 60}
    if request.param == "https":
        options |= {"url": os.environ["TLS_URL"], "tls": ssl.create_default_context(cafile=os.environ["TLS_CA"])}
    return options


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
