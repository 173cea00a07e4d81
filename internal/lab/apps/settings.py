import os

DAEMON = {"url": os.environ["ADAPTIVED_URL"], "token": os.environ["ADAPTIVED_API_TOKEN"]}
if "TIMEOUT_MS" in os.environ:
    DAEMON["timeout"] = float(os.environ["TIMEOUT_MS"]) / 1000


def describe(decision):
    return f"{decision.reason} {decision.remaining - decision.debt} {decision.retry_after / 60:.0f}min"


def describe_briefly(decision):
    return "none" if decision is None else f"{decision.reason} {decision.remaining}"


def options(header, answer):
    """Takes a function that reads a request's header as text, and one that makes an answer of a body and a status."""

    def cost(request):
        return int(text) if (text := header(request, "X-Cost")) else None

    def limits(request):
        name, found, rate = header(request, "X-Limits").partition("=")
        return {name: rate} if found else None

    def refusal(request, decision):
        return answer(f"own {decision.reason}", 418) if header(request, "X-Refusal") == "own" else None

    return {
        "key": lambda request: header(request, "X-API-Key").encode("latin-1"),
        "policy": lambda request: header(request, "X-Plan"),
        "skip": lambda request: header(request, "X-Skip") == "1",
        "cost": cost,
        "limits": limits,
        "refusal": refusal,
    }
