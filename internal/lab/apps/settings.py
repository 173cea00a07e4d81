import os

DAEMON = {"url": os.environ["ADAPTIVED_URL"], "token": os.environ["ADAPTIVED_API_TOKEN"]}
if "TIMEOUT_MS" in os.environ:
    DAEMON["timeout"] = float(os.environ["TIMEOUT_MS"]) / 1000


def describe(decision):
    return f"{decision.reason} {decision.remaining - decision.debt} {decision.retry_after / 60:.0f}min"
