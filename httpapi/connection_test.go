package httpapi

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

const threeAYear = "[policies.default]\nlimits = [{ rate = '3/366d' }]\n"

var checkOfK = post("/check", `{"key":"k"}`)

func hasLeft(t *testing.T, r reply, remaining int) {
	t.Helper()
	if !strings.Contains(r.body, fmt.Sprintf(`"remaining":%d,`, remaining)) {
		t.Fatalf("got %+v, want %d remaining", r, remaining)
	}
}

func post(path, body string, headers ...string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n%s\r\n%s", path, len(body), strings.Join(append(headers, ""), "\r\n"), body)
}

func TestPipelinedChecksAreAnsweredInOrder(t *testing.T) {
	c := startRig(t, threeAYear).dial()
	hasLeft(t, c.ask(checkOfK), 2)
	hasLeft(t, c.ask(checkOfK+checkOfK), 1)
	hasLeft(t, c.receive(), 0)
}

func TestAKeptConnectionNeedsTheTokenInForce(t *testing.T) {
	r := startRig(t, "server.api_token = 'old'\n"+threeAYear)
	c, withOld := r.dial(), post("/check", `{"key":"k"}`, "Authorization: Bearer old")
	for range 2 {
		testkit.Equal(t, "without a token", c.ask(checkOfK).status, http.StatusUnauthorized)
	}
	hasLeft(t, c.ask(withOld), 2)
	hasLeft(t, c.ask(withOld), 1)
	testkit.Equal(t, "without it again", c.ask(checkOfK).status, http.StatusUnauthorized)

	testkit.OK(t, os.WriteFile(r.file, []byte("server.api_token = 'new'\n"+threeAYear), 0o600))
	testkit.Eventually(t, "the reload is in force", func() bool { return r.engine.Config().Server.APIToken == "new" })
	testkit.Equal(t, "with the old token", c.ask(withOld).status, http.StatusUnauthorized)
}

func TestADrainClosesAKeptConnection(t *testing.T) {
	r := startRig(t, threeAYear)
	c := r.dial()
	c.ask(checkOfK)
	testkit.Equal(t, "closes before", c.ask(checkOfK).closes, false)
	r.Drain()
	last := c.ask(checkOfK)
	hasLeft(t, last, 0)
	testkit.Equal(t, "closes", last.closes, true)
	c.awaitClose()
}

func TestAShutdownFinishesACheck(t *testing.T) {
	redis := testkit.Redis(t)
	r := startRig(t, fmt.Sprintf("[redis]\nurl = %q\ntimeout = '5s'\n", redis.URL())+threeAYear)
	c, other := r.dial(), r.dial()
	hasLeft(t, c.ask(checkOfK), 2)
	hasLeft(t, other.ask(checkOfK), 1)

	// The check is large, so that it stands out from the probes that the pause holds too.
	checks, heldLarge := `{"key":"k"}`, regexp.MustCompile(`flags=b .*argv-mem=\d{4}`)
	for i := range maxChecks - 1 {
		checks += fmt.Sprintf(`,{"key":%d}`, i)
	}
	testkit.OK(t, redis.Client.Do(t.Context(), "client", "pause", time.Minute.Milliseconds(), "write").Err())
	c.send(post("/check", `{"checks":[`+checks+`]}`))
	testkit.Eventually(t, "Redis holds the check", func() bool { return heldLarge.MatchString(redis.Client.ClientList(t.Context()).Val()) })
	go r.shutDown()
	other.awaitClose() // the check holds up no other connection
	testkit.OK(t, redis.Client.ClientUnpause(t.Context()).Err())

	last := c.receive()
	hasLeft(t, last, 0)
	testkit.Equal(t, "closes", last.closes, true)
	c.awaitClose()
}
