//go:build integration

package e2e

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// A frontend is what end clients talk to: a proxy, or an application behind its middleware.
type frontend struct {
	t   *testing.T
	url string
	web *http.Client
}

func (f frontend) awaitListening() {
	f.t.Helper()
	testkit.Eventually(f.t, "it listens", func() bool {
		conn, err := new(net.Dialer).DialContext(f.t.Context(), "tcp", strings.TrimPrefix(f.url, "http://"))
		return err == nil && conn.Close() == nil
	})
}

// from returns a copy whose requests come from another loopback address.
func (f frontend) from(address string) frontend {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}}
	f.web = &http.Client{Timeout: testbed.Patience, Transport: &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true}}
	return f
}

func (f frontend) do(method, path, body string, headers ...string) testbed.Response {
	f.t.Helper()
	r, err := testbed.Fetch(f.t.Context(), f.web, method, f.url+path, body, headers...)
	testkit.OK(f.t, err)
	return r
}

func (f frontend) get(path string, headers ...string) testbed.Response {
	f.t.Helper()
	return f.do(http.MethodGet, path, "", headers...)
}

// dial opens a connection, and sends the start of a request.
func (f frontend) dial(text string) net.Conn {
	f.t.Helper()
	conn := dial(f.t, f.url)
	_, err := conn.Write([]byte(text))
	testkit.OK(f.t, err)
	return conn
}

// statusOn reads the status of the final answer on a connection, or 0 if there is none.
func statusOn(conn net.Conn) int {
	for answers := bufio.NewReader(conn); ; {
		resp, err := http.ReadResponse(answers, nil) //nolint:bodyclose // the caller closes the connection
		if err != nil {
			return 0
		}
		if resp.StatusCode != http.StatusContinue {
			return resp.StatusCode
		}
	}
}

// statuses makes three requests, of which a fresh bucket allows two.
func (f frontend) statuses(method string, headers ...string) string {
	f.t.Helper()
	return fmt.Sprint(f.do(method, "/", "", headers...).Status, f.do(method, "/", "", headers...).Status, f.do(method, "/", "", headers...).Status)
}

const freshBucket = "200 200 429"
