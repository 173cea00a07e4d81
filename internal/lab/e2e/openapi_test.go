package e2e

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// closed makes a schema refuse fields that it does not list.
func closed(s *openapi3.Schema) *openapi3.Schema {
	for _, property := range s.Properties {
		closed(property.Value)
		s.AdditionalProperties.Has = new(false)
	}
	for _, inner := range []*openapi3.SchemaRef{s.Items, s.AdditionalProperties.Schema} {
		if inner != nil {
			closed(inner.Value)
		}
	}
	return s
}

func conforms(t *testing.T, what, body string, content openapi3.Content) {
	t.Helper()
	var value any
	testkit.OK(t, json.Unmarshal([]byte(body), &value))
	if err := closed(content["application/json"].Schema.Value).VisitJSON(value); err != nil {
		t.Errorf("%s does not fit the OpenAPI file: %v", what, err)
	}
}

func TestTheOpenAPIFileDescribesTheDaemon(t *testing.T) {
	t.Parallel()
	spec, err := openapi3.NewLoader().LoadFromFile(root + "docs/openapi.yaml")
	testkit.OK(t, err)
	testkit.OK(t, spec.Validate(t.Context()))
	server := testkit.Redis(t, "maxmemory 1") // so that /status has an outage to show
	d := start(t, adaptive+"[targets.api.latency]\nthreshold = '1s'\n"+
		"[policies.one]\ndeny = ['192.0.2.1']\nlimits = [{ rate = '1/year', algorithm = 'fixed_window', block_for = '1h' }]\n"+
		"[policies.jobs]\nlimits = [{ in_flight = 3 }]\n[routes]\n'/login' = { policy = 'one' }\n"+redisAt(server.URL()))
	d.keepReporting(99)
	testkit.Eventually(t, "there are routes, changes and history", func() bool {
		d.serve(`{"key":"early","method":"GET","route":"/users/{id}"}`)
		return len(d.status().Targets[0].Routes) > 0 && len(d.status().Targets[0].Changes) > 0 && strings.Contains(d.do(http.MethodGet, "/status?history", "").Body, "at_ms")
	})

	lease := d.post("/check", `{"key":"k","policy":"jobs"}`).Lease
	tried := map[*openapi3.Operation]bool{}
	for _, c := range []struct {
		method, route, query, body string
		status                     int
	}{
		{"POST", "/check", "", `{"key":1,"policy":"one","cost":1,"peek":false}`, 200},
		{"POST", "/check", "", `{"checks":[{"key":"1","policy":"one"}]}`, 429},
		{"POST", "/check", "", `{"key":"k","method":"GET","path":"/users/1","route":"/users/{id}"}`, 200},
		{"POST", "/report", "", `{"target":"api","latencies_ms":[1,2],"tags":["9f3a12bc.4d21f0",""],"in_flight":{"9f3a12bc":1},"cancelled":[{"tag":"9f3a12bc.4d21f0","waited_ms":9}]}`, 204},
		{"POST", "/check", "", `{"key":"k","policy":"none"}`, 400},
		{"POST", "/batch", "", `{"checks":[{"key":"k","cost":0,"preflight":true},{"key":"k","policy":"none"},{"key":"1","policy":"one"}]}`, 200},
		{"POST", "/admin/inspect", "", `{"key":"k","method":"POST","path":"/login"}`, 200},
		{"POST", "/check", "", `{"key":"k","policy":"jobs","limits":{"in_flight":"5"}}`, 200},
		{"POST", "/admin/inspect", "", `{"key":"k","policy":"jobs","limits":{"in_flight":"5"}}`, 200},
		{"POST", "/renew", "", `{"lease":"` + lease + `"}`, 204},
		{"POST", "/release", "", `{"lease":"` + lease + `","status":200}`, 204},
		{"POST", "/renew", "", `{"lease":"` + lease + `"}`, 410},
		{"POST", "/charge", "", `{"key":1,"policy":"one","cost":5}`, 200},
		{"POST", "/admin/inspect", "", `{"key":"192.0.2.1","policy":"one","keyless":true}`, 200},
		{"POST", "/check", "", `{"key":"192.0.2.1","policy":"one"}`, 429},
		{"POST", "/refund", "", `{"key":1,"policy":"one","cost":1}`, 200},
		{"POST", "/report", "", `{"target":"api","instance":"a","latencies_ms":[1],"requests":3,"errors":0,"cpu":99,"memory":1}`, 204},
		{"GET", "/auth/{policy}", "", "", 200},
		{"GET", "/auth/{policy}", "", "", 429},
		{"GET", "/auth/{policy}", "?deny_status=403", "", 403},
		{"POST", "/admin/reset", "", `{"key":"k","policy":"one"}`, 200},
		{"PUT", "/admin/targets/{name}/pin", "", `{"scale":0.5,"duration":"1h","shed":true}`, 200},
		{"GET", "/status", "?history=true", "", 200},
		{"DELETE", "/admin/targets/{name}/pin", "", "", 200},
		{"GET", "/status", "", "", 200},
		{"GET", "/", "", "", 200},
		{"GET", "/metrics", "", "", 200},
		{"GET", "/healthz", "", "", 200},
		{"POST", "/json", "", `{"domain":"d","descriptors":[{"entries":[{"key":"policy","value":"one"}]}]}`, 200},
		{"GET", "/healthcheck", "", "", 200},
		{"GET", "/readyz", "", "", 200},
	} {
		op := spec.Paths.Value(c.route).GetOperation(c.method)
		tried[op] = true
		if c.body != "" {
			conforms(t, "the request to "+c.route, c.body, op.RequestBody.Value.Content)
		}
		r := d.do(c.method, strings.NewReplacer("{policy}", "one", "{name}", "api").Replace(c.route)+c.query, c.body, "Authorization", "Bearer admin")
		testkit.Equal(t, c.route, r.Status, c.status)
		if content := op.Responses.Status(c.status).Value.Content; content != nil {
			conforms(t, "the answer from "+c.route, r.Body, content)
		}
	}
	for route, item := range spec.Paths.Map() {
		for method, op := range item.Operations() {
			testkit.Equal(t, method+" "+route+" was tried", tried[op], true)
		}
	}
}
