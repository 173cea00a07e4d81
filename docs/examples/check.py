"""Makes one check, and fails open."""
import json
import os
import urllib.error
import urllib.request

URL = os.environ.get("ADAPTIVED_URL", "http://127.0.0.1:8080")


def check(key, policy):
    body = json.dumps({"key": key, "policy": policy}).encode()
    try:
        with urllib.request.urlopen(URL + "/check", body, timeout=1) as answer:
            return json.load(answer)
    except urllib.error.HTTPError as answer:
        if answer.code != 429:
            raise ValueError(answer.read().decode()) from None
        return json.load(answer)
    except OSError:
        return {"allowed": True, "reason": "unreachable"}


print(json.dumps(check("user:42", "free")))
