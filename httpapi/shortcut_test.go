package httpapi

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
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

func TestTheShortcutAnswersAsTheRouteDoes(t *testing.T) {
	certificate := testkit.SelfSigned(t, "localhost")
	clocks := regexp.MustCompile(`(Date: |Reset: |After: |;t=|_ms":)[\w ,:]*\w`)
	for name, settings := range map[string]string{
		"plain":       threeAYear,
		"no headers":  "server.headers = []\n" + threeAYear,
		"all headers": "server.headers = ['x-ratelimit', 'ietf', 'ietf-06']\n" + threeAYear,
		"TLS":         fmt.Sprintf("[server]\ntls_cert = %q\ntls_key = %q\n", certificate.File, certificate.KeyFile) + threeAYear,
	} {
		t.Run(name, func(t *testing.T) {
			short, long := startRig(t, settings), startRig(t, settings)
			kept := short.dial()
			for _, step := range []struct {
				path, body string
				parsed     int64
			}{
				{"/check", `{"key":"k"}`, 1},
				{"/check", `{"key":"k"}`, 0},
				{"/check", `{"key":"k","peek":true}`, 0},
				{"/check", `{"key":"k","cost":2}`, 0},
				{"/check", `{"key":"k","cost":4}`, 0},
				{"/refund", `{"key":"k"}`, 1},
				{"/check", `{"checks":[{"key":"k"},{"key":"` + strings.Repeat("é", 100) + `"}]}`, 0},
				{"/check", `{"checks":[{"key":"k"},{"key":"k","policy":"unknown"}]}`, 1},
				{"/check", `{"key":`, 1},
				{"/check", ``, 1},
				{"/check", `{"key":"k"}`, 0},
				{"/check", `{"key":"k"}`, 0},
			} {
				fresh, before := long.dial(), short.parsed.Load()
				kept.read.Reset()
				kept.ask(post(step.path, step.body))
				fresh.ask(post(step.path, step.body))
				testkit.Equal(t, step.body, clocks.ReplaceAllString(kept.read.String(), "$1"), clocks.ReplaceAllString(fresh.read.String(), "$1"))
				testkit.Equal(t, step.body+" parsed", short.parsed.Load()-before, step.parsed)
			}
		})
	}
}

func TestACheckInsideAnotherRequestIsNoCheck(t *testing.T) {
	c := startRig(t, threeAYear).dial()
	hasLeft(t, c.ask(checkOfK), 2)

	// The server asks for this body, so it arrives by itself.
	asBody := post("/report", checkOfK, "Expect: 100-continue")
	testkit.Equal(t, "go on", c.ask(strings.TrimSuffix(asBody, checkOfK)).status, http.StatusContinue)
	testkit.Equal(t, "as a body", c.ask(checkOfK).status, http.StatusBadRequest)

	// Here its first line ends a header of a pipelined refund.
	hasLeft(t, c.ask(checkOfK+"POST /refund HTTP/1.1\r\nX-Begun: "), 1)
	hasLeft(t, c.ask(checkOfK), 2)
}

func TestPipelinedChecksAreAnsweredInOrder(t *testing.T) {
	c := startRig(t, threeAYear).dial()
	hasLeft(t, c.ask(checkOfK), 2)
	hasLeft(t, c.ask(checkOfK+checkOfK), 1)
	hasLeft(t, c.receive(), 0)
}

func TestTheShortcutNeedsTheTokenInForce(t *testing.T) {
	r := startRig(t, "server.api_token = 'old'\n"+threeAYear)
	c, withOld := r.dial(), post("/check", `{"key":"k"}`, "Authorization: Bearer old")
	for range 2 {
		testkit.Equal(t, "without a token", c.ask(checkOfK).status, http.StatusUnauthorized)
	}
	hasLeft(t, c.ask(withOld), 2)
	hasLeft(t, c.ask(withOld), 1)
	testkit.Equal(t, "parsed", r.parsed.Load(), 3)
	testkit.Equal(t, "without it again", c.ask(checkOfK).status, http.StatusUnauthorized)

	testkit.OK(t, os.WriteFile(r.file, []byte("server.api_token = 'new'\n"+threeAYear), 0o600))
	testkit.Eventually(t, "the reload is in force", func() bool { return r.engine.Config().Server.APIToken == "new" })
	testkit.Equal(t, "with the old token", c.ask(withOld).status, http.StatusUnauthorized)
}

func TestADrainClosesAConnectionThatTookTheShortcut(t *testing.T) {
	r := startRig(t, threeAYear)
	c := r.dial()
	c.ask(checkOfK)
	testkit.Equal(t, "closes before", c.ask(checkOfK).closes, false)
	r.Drain()
	last := c.ask(checkOfK)
	hasLeft(t, last, 0)
	testkit.Equal(t, "closes", last.closes, true)
	testkit.Equal(t, "parsed", r.parsed.Load(), 2)
	c.awaitClose()
}

func TestAShutdownFinishesACheckOnTheShortcut(t *testing.T) {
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
	testkit.Eventually(t, "the shutdown begins", r.draining.Load)
	other.awaitClose() // the check holds up no other connection
	testkit.OK(t, redis.Client.ClientUnpause(t.Context()).Err())

	last := c.receive()
	hasLeft(t, last, 0)
	testkit.Equal(t, "closes", last.closes, true)
	testkit.Equal(t, "parsed", r.parsed.Load(), 2)
	c.awaitClose()
}

// onPipe returns the client's end of a conn that has learnt checkOfK, and that is being read as
// fasthttp would. When that read returns, ended is closed.
func onPipe(t *testing.T, s *Server) (client *caller, ended <-chan struct{}) {
	t.Helper()
	near, far := net.Pipe()
	c, done := &conn{Conn: far, shortcut: shortcut{server: s}, idle: true}, make(chan struct{})
	first, _ := parse(checkOfK)
	c.shortcut.head.learn(&first.Header, "")
	go func() {
		_, _ = c.Read(make([]byte, maxHeaders))
		_ = c.Close()
		close(done)
	}()
	return newCaller(t, near), done
}

func TestTheShortcutKeepsTheTimeouts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := newServer(t, threeAYear)
		endsAfter := func(ended <-chan struct{}, want time.Duration) {
			start := time.Now()
			<-ended
			testkit.Equal(t, "closed after", time.Since(start), want)
		}
		c, ended := onPipe(t, s)
		for range 3 {
			time.Sleep(idleTimeout - time.Second)
			testkit.Equal(t, "date", c.ask(checkOfK).date, time.Now().UTC().Format(http.TimeFormat))
		}
		endsAfter(ended, idleTimeout)

		neverReads, ended := onPipe(t, s)
		neverReads.send(checkOfK)
		endsAfter(ended, writeTimeout)
	})
}

func TestAPanicOnTheShortcutIsAnsweredAndLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		s, _ := newServer(t, threeAYear)
		c, _ := onPipe(t, s)
		c.ask(checkOfK)
		time.Sleep(2 * writeTimeout)

		s.metrics, s.log = nil, slog.New(slog.NewTextHandler(&log, nil)) // without metrics, a check panics
		last := c.ask(checkOfK)
		testkit.Equal(t, "status", last.status, http.StatusInternalServerError)
		testkit.Equal(t, "closes", last.closes, true)
		c.awaitClose()
		testkit.Equal(t, "logged", strings.Contains(log.String(), "nil pointer"), true)
	})
}
