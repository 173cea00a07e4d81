package routerule

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// tableOf makes rules that skip where the pattern starts with "!", and otherwise cost 2.
func tableOf(t testing.TB, patterns ...string) *Table {
	table := new(Table)
	for _, text := range patterns {
		text, skip := strings.CutPrefix(text, "!")
		p, err := ParsePattern(text)
		testkit.OK(t, err)
		r := Rule{Pattern: p, Cost: 2}
		if skip {
			r.Skip, r.Cost = true, NoCost
		}
		testkit.OK(t, table.Add(r))
	}
	return table
}

func (t *Table) patterns(request string) (texts []string) {
	method, path, _ := strings.Cut(request, " ")
	rules, _ := t.Match(nil, []byte(method), []byte(path))
	for _, r := range rules {
		texts = append(texts, r.Text)
	}
	return texts
}

func TestNoSpellingBypassesARule(t *testing.T) {
	table := tableOf(t, "POST /login", "/reports/{id}", "/Café/", "!GET /health", "!/static/", "/static/admin")
	for pattern, requests := range map[string][]string{
		"POST /login": {
			"POST /login", "POST /LOGIN", "post /login", "POST /login/", "POST //login", "POST /login//", "POST /%6cogin", "POST /%256Cogin",
			"POST /login?next=/", "POST /login#x", "POST /./login", "POST /x/../login", "POST /x/%2e%2E/login", "POST /x%2F..%2Flogin", "POST /../login",
			"POST /login;v=1", "POST /x/..;/login", `POST /x\..\login`, "POST //host/login", "POST http://host/login", "POST /login%0A", "POST /login%20",
			"POST /login//..", "POST /x//../login", "POST /login/%2e%2e/..", "POST /health/../login", "POST /static/../login", "POST login",
			"POST /" + strings.Repeat("./", MaxPath), `POST //x/;/%2e%2e\../login`,
		},
		"/reports/{id}": {"GET /reports/1", "PUT /Reports/1/", "GET /reports/a%2Fb", "GET /reports/..", "GET /reports/;", "GET /reports/#", "GET /reports%2Fa%252Fb", "GET /reports/%20", "GET /reports/a%2Fb/x/%2e%2e"},
		"/Café/":        {"GET /Caf%C3%A9/", "GET /CAFÉ", "GET /caf%c3%a9/a/b"},
		"/static/admin": {"GET /static/admin", "GET /static/ADMIN", "GET /static/admin/", "GET /static/x/../admin"},
	} {
		for _, request := range requests {
			got := table.patterns(request)
			if !slices.Contains(got, pattern) || slices.Contains(got, "GET /health") || slices.Contains(got, "/static/") {
				t.Errorf("%.40s meets %q, want %s and no skip", request, got, pattern)
			}
		}
	}
}

func TestOnlyACleanPathIsSkipped(t *testing.T) {
	table := tableOf(t, "!GET /health", "!/static/", "POST /login", "/api/", "!/api/ping", "/api/public")
	for request, want := range map[string]string{
		"GET /health": "GET /health", "HEAD /health": "GET /health", "GET /health?full=1": "GET /health", "GET /static/A/b.png": "/static/", "GET /api/ping": "/api/ping",
		"POST /health": "", "get /health": "", " /health": "", "GET /Health": "", "GET /health/": "", "GET //health": "", "GET /%68ealth": "", "GET /x/../health": "",
		"GET /health;x": "", "GET /health#": "", "GET http://host/health": "", "GET /static": "", "GET /static/..": "", "GET /static/..%2Fx": "", `GET /static/..\x`: "",
		"GET /login": "", "POST /login/x": "", "POST /logins": "", "POST /x/../other": "", "GET ": "", "GET ?": "",
		"GET /api/PING": "/api/", "GET /api//ping": "/api/", "GET /api/public": "/api/public", "GET /api/Public": "/api/ /api/public",
		"GET /static/" + strings.Repeat("x", MaxPath): "/api/ /api/public",
	} {
		testkit.Equal(t, fmt.Sprintf("%.40s", request), strings.Join(table.patterns(request), " "), want)
	}
}

func TestTheMostSpecificPatternWinsAsInAServeMux(t *testing.T) {
	patterns := []string{"/", "/{$}", "/a", "/a/", "/a/{$}", "/a/{x}", "GET /a/{x}", "GET /a/b", "HEAD /a/b", "/a/{x}/c", "/b/{rest...}", "POST /b/c/"}
	table, mux := tableOf(t, patterns...), http.NewServeMux()
	for _, p := range patterns {
		mux.Handle(p, http.NotFoundHandler())
	}
	for _, method := range []string{"GET", "HEAD", "POST"} {
		for _, path := range []string{"/", "/a", "/a/", "/a/b", "/a/z", "/a/b/", "/a/b/c", "/a/b/c/d", "/b/", "/b/c/", "/b/c/d", "/c"} {
			_, want := mux.Handler(httptest.NewRequestWithContext(t.Context(), method, path, nil))
			testkit.Equal(t, method+" "+path, table.patterns(method + " " + path)[0], want)
		}
	}
}

func TestAnInvalidPatternIsExplained(t *testing.T) {
	for text, want := range map[string]string{
		"": "starts with a slash", "health": "starts with a slash", "example.com/a": "no host", "get /a": "capitals: GET", "/a?b=1": "no query",
		"/a//b": "doubled slash", "/a/../b": "doubled slash", "/{id": "bad wildcard segment", "/{a...}/b": "not at end", "/a b": "invalid method",
		"/a/{y}": "conflicts with pattern \"/a/{x}\"", "/{y}/b": "neither is more specific", "/caf%C3%A9": "can never match",
	} {
		p, err := ParsePattern(text)
		if err == nil {
			err = tableOf(t, "/a/{x}").Add(Rule{Pattern: p, Skip: true})
		}
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.ContainsAny(got, "\n") || strings.Contains(got, ".go:") {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func FuzzMatch(f *testing.F) {
	table := tableOf(f, "!/static/", "/static/admin", "/a/{b}/c")
	f.Add("/static/%2e%2e/;x\\..//b")
	f.Fuzz(func(t *testing.T, path string) {
		path, _, _ = strings.Cut(path, "?")
		if slices.Contains(table.patterns("GET "+path), "/static/") && (!strings.HasPrefix(path, "/static/") || strings.Contains(path+"/", "/../")) {
			t.Errorf("%q is skipped", path)
		}
	})
}

func BenchmarkMatchAmong500(b *testing.B) {
	var patterns []string
	for i := range 500 {
		patterns = append(patterns, fmt.Sprintf("GET /api/v1/things%d/{id}", i))
	}
	table, found := tableOf(b, patterns...), []*Rule(nil)
	for b.Loop() {
		found, _ = table.Match(found[:0], []byte("GET"), []byte("/api/v1/things250/42"))
	}
}
