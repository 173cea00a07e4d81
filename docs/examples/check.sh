#!/bin/sh
# Makes one check, and reports one request of 12.5 ms.
url=${ADAPTIVED_URL:-http://127.0.0.1:8080}
curl -sS "$url/check" -d '{"key": "user:42", "policy": "free"}'
curl -sS "$url/report" -d '{"target": "api", "latencies_ms": [12.5]}'
