package client

import (
	"fmt"
	"net/http"
	"time"
)

// Refuse writes the middleware's usual answer to a denied request: 429, with a JSON body.
func Refuse(w http.ResponseWriter, _ *http.Request, d Decision) {
	seconds := int64((d.RetryAfter + time.Second - 1) / time.Second)
	writeProblem(w, http.StatusTooManyRequests, d.Reason, explain(d.Reason, seconds), seconds)
}

// explain words a denial for the end client.
func explain(reason string, seconds int64) string {
	switch reason {
	case "blocked":
		return "This client is blocked."
	case "cost_exceeds_limit":
		return "This request costs more than the limit allows."
	case "limited":
		return fmt.Sprintf("Too many requests. Try again in %d s.", seconds)
	}
	return fmt.Sprintf("The service is busy. Try again in %d s.", seconds)
}

// giveUp answers a request whose context has ended. If a deadline ended it, the
// client is still there, and silence would read as 200.
func giveUp(w http.ResponseWriter) {
	writeProblem(w, http.StatusServiceUnavailable, "timeout", "The request ran out of time before its turn.", 0)
}

func writeProblem(w http.ResponseWriter, status int, code, message string, retryAfter int64) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"error":%q,"message":%q,"retry_after":%d}`+"\n", code, message, retryAfter)
}
