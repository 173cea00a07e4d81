package httpapi

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/internal/metrics"
)

func TestAPanicIsAnsweredAndLogged(t *testing.T) {
	var log bytes.Buffer
	s := &Server{metrics: metrics.New(), log: slog.New(slog.NewTextHandler(&log, nil))} // without an engine, every route panics
	var c fasthttp.RequestCtx
	c.Request.SetRequestURI("/status")
	s.handle(&c)
	testkit.Equal(t, "status", c.Response.StatusCode(), fasthttp.StatusInternalServerError)
	testkit.Equal(t, "logged", strings.Contains(log.String(), "nil pointer"), true)
}

// This finds a route that the file lacks. The end-to-end tests check that the daemon does what the file says.
func TestEveryRouteIsInTheOpenAPIFile(t *testing.T) {
	spec, err := openapi3.NewLoader().LoadFromFile("../docs/openapi.yaml")
	testkit.OK(t, err)
	paths := spec.Paths.InMatchingOrder()
	for _, r := range routes {
		i := slices.IndexFunc(paths, func(path string) bool { return r.matches([]byte(path)) })
		if i < 0 {
			t.Fatalf("%s is missing", r.path)
		}
		for method := range strings.SplitSeq(r.methods, ", ") {
			if method != "" && method != fasthttp.MethodHead && spec.Paths.Value(paths[i]).GetOperation(method) == nil {
				t.Errorf("%s %s is missing", method, r.path)
			}
		}
	}
}
