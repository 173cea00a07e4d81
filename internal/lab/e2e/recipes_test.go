//go:build integration

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// runRecipe runs the manual's nth recipe. Its calls get a timeout that a busy machine does not use up.
func runRecipe(t *testing.T, n int, server string, args ...string) frontend {
	code := strings.ReplaceAll(examples(t, "recipes.md", "python")[n], `8080"`, `8080", timeout=60`)
	return runExample(t, start(t, examples(t, "recipes.md", "toml")[n]), code, "app.py", append([]string{python(t, server)}, args...)...)
}

func TestIntegrationTheRecipeForALogin(t *testing.T) {
	f := runRecipe(t, 0, "flask", "--app=DIR/app.py", "run", "--port=PORT")
	login := func(user, password string) testbed.Response {
		return f.do(http.MethodPost, "/login", "user="+user+"&password="+password, "Content-Type", "application/x-www-form-urlencoded")
	}
	for range 5 {
		testkit.Equal(t, "right passwords", login("ann", "open+sesame").Body+login("ann", "open+sesame").Body, "Welcome.Welcome.")
		testkit.Equal(t, "a wrong one", login("Ann", "guess").Status, http.StatusUnauthorized)
	}
	var wait int
	_, _ = fmt.Sscan(login("ann", "open+sesame").Header.Get("Retry-After"), &wait)
	testkit.Between(t, "the lockout", wait, 800, 900)
	testkit.Equal(t, "another account", login("bob", "open+sesame").Body, "Welcome.")
}

func TestIntegrationTheRecipeForPlans(t *testing.T) {
	f := runRecipe(t, 1, "uvicorn", "--app-dir=DIR", "--port=PORT", "app:app")
	testkit.Equal(t, "a large plan", f.get("/", "X-API-Key", "key-1").Header.Get("X-RateLimit-Remaining"), "4999")
	testkit.Equal(t, "a small plan", f.statuses(http.MethodGet, "X-API-Key", "key-2"), "200 200 429")
	testkit.Equal(t, "a stranger", f.get("/", "X-API-Key", "key-3").Status, http.StatusUnauthorized)
}

func TestIntegrationTheRecipeForAnLLM(t *testing.T) {
	f := runRecipe(t, 2, "uvicorn", "--app-dir=DIR", "--port=PORT", "app:app")
	complete := func(key string, chunks int) testbed.Response {
		return f.do(http.MethodPost, fmt.Sprint("/complete?chunks=", chunks), "", "X-API-Key", key)
	}
	testkit.Equal(t, "within the quota", complete("a", 3).Body, "words\nwords\nwords\n")
	testkit.Equal(t, "into debt", complete("a", 3).Status, http.StatusOK)
	testkit.Equal(t, "in debt", complete("a", 0).Status, http.StatusTooManyRequests)

	const endless = "POST /complete?chunks=9999 HTTP/1.1\r\nHost: x\r\nX-API-Key: b\r\n\r\n"
	first := f.dial(endless)
	for _, stream := range []net.Conn{first, f.dial(endless)} {
		_, err := stream.Read(make([]byte, 1))
		testkit.OK(t, err)
	}
	testkit.Equal(t, "a third at once", complete("b", 0).Header.Get("RateLimit"), `"in_flight";r=0;t=1`)
	first.Close()
	testkit.Eventually(t, "a client's leaving frees its place", func() bool {
		r := complete("b", 0) // on a slow machine, the stream may have run up a debt
		return r.Status == http.StatusOK || strings.HasPrefix(r.Header.Get("RateLimit"), `"tokens"`)
	})
}

func TestIntegrationTheRecipeForHealthChecks(t *testing.T) {
	f := startApp(t, "Go", start(t, examples(t, "recipes.md", "toml")[3]).URL, appTimeout)
	testkit.Equal(t, "up to the limit", f.statuses(http.MethodGet), "200 200 200")
	testkit.Equal(t, "past it", f.get("/").Status, http.StatusTooManyRequests)
	testkit.Equal(t, "the probe reaches the application, which lacks that page", f.get("/internal/alive").Status, http.StatusNotFound)
}
