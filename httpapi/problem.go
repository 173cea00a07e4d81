package httpapi

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/limiter"
)

// A problem is the answer to a request that cannot be served.
type problem struct {
	status  int
	Code    string `json:"error"`
	Message string `json:"message"`
}

func badRequest(code, format string, args ...any) *problem {
	return &problem{fasthttp.StatusBadRequest, code, fmt.Sprintf(format, args...)}
}

// limiterProblem is the problem for an error from the limiter.
func limiterProblem(err error) *problem {
	if _, ok := errors.AsType[*limiter.UnknownPolicyError](err); ok {
		return badRequest("unknown_policy", "%v", err)
	}
	if _, ok := errors.AsType[*limiter.SuppliedLimitsError](err); ok {
		return badRequest("invalid_limits", "limits: %v", err)
	}
	return badRequest("invalid_key", "%v", err)
}

func sendJSON[T any](c *fasthttp.RequestCtx, status int, body T) {
	c.SetStatusCode(status)
	c.SetContentType("application/json")
	if err := json.NewEncoder(c).Encode(body); err != nil {
		panic(err) // every body is one of our own types, which always encode
	}
}
