package httpapi

import (
	"bufio"
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// post writes a request, with any further header lines after its length.
func post(path, body string, lines ...string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n%s\r\n%s", path, len(body), strings.Join(append(lines, ""), "\r\n"), body)
}

// parse reads one request as the server does, and reports whether that used all of the input.
func parse(input string) (r *fasthttp.Request, whole bool) {
	r, source := new(fasthttp.Request), strings.NewReader(input)
	buffer := bufio.NewReaderSize(source, maxHeaders)
	err := r.Header.Read(buffer)
	if err == nil {
		err = r.ContinueReadBody(buffer, maxBody, false)
	}
	return r, err == nil && source.Len()+buffer.Buffered() == 0
}

var (
	plainCheck = post("/check", "{}", "X-Adaptived-Token: secret")
	repeats    = []struct {
		name, first, next string
		want              bool
	}{
		{"the same", plainCheck, plainCheck, true},
		{"a longer body", plainCheck, post("/check", `{"key":"longer"}`, "X-Adaptived-Token: secret"), true},
		{"lower case", strings.Replace(plainCheck, "Content-Length", "content-length", 1), "", true},
		{"a query", post("/check?a=b", "{}"), "", true},
		{"a length quoted in another header", strings.Replace(plainCheck, "Host: h", "Host: h\r\nX: Content-Length: 2", 1), "", true},

		{"another route", plainCheck, post("/refund", "{}", "X-Adaptived-Token: secret"), false},
		{"another token", plainCheck, post("/check", "{}", "X-Adaptived-Token: secreT"), false},
		{"no token", plainCheck, post("/check", "{}"), false},
		{"one more header", plainCheck, post("/check", "{}", "X-Adaptived-Token: secret", "Transfer-Encoding: chunked"), false},
		{"a part of the head", plainCheck, plainCheck[:10], false},
		{"a part of the body", plainCheck, plainCheck[:len(plainCheck)-1], false},
		{"two requests", plainCheck, plainCheck + plainCheck, false},
		{"a signed length", plainCheck, strings.Replace(plainCheck, ": 2", ": +2", 1), false},
		{"no length", plainCheck, strings.Replace(plainCheck, ": 2", ": ", 1), false},

		{"HTTP/1.0", strings.Replace(post("/check", "{}", "Connection: keep-alive"), "1.1", "1.0", 1), post("/check", "{}", "Connection: keep-alive"), false},
		{"closing", post("/check", "{}", "Connection: close"), "", false},
		{"expecting", post("/check", "{}", "Expect: 100-continue"), "", false},
		{"chunked", "POST /check HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n", "", false},
		{"chunked with a length", post("/check", "2\r\n{}\r\n0\r\n\r\n", "Transfer-Encoding: chunked"), "", false},
	}
)

func TestOnlyAWholeRepeatOfAPlainHeadMatches(t *testing.T) {
	for _, c := range repeats {
		first, whole := parse(c.first)
		testkit.Equal(t, c.name+" parses", whole, true)
		var h head
		h.learn(&first.Header, "secret")
		next := []byte(cmp.Or(c.next, c.first))
		_, matches := h.body(next, "secret")
		testkit.Equal(t, c.name, matches, c.want)
		_, matches = h.body(next, "rotated")
		testkit.Equal(t, c.name+", under a new token", matches, false)
	}
}

func TestAHeadThatHasLearntNothingMatchesNothing(t *testing.T) {
	_, matches := new(head).body([]byte("3\r\n{"), "")
	testkit.Equal(t, "matches", matches, false)
}

// Whatever a head matches, fasthttp must read as the same request, or the two would disagree on
// where the next one starts.
func FuzzHead(f *testing.F) {
	for _, c := range repeats {
		f.Add(c.first, cmp.Or(c.next, c.first), `{"key":"other"}`)
	}
	f.Fuzz(func(t *testing.T, first, next, otherBody string) {
		learnt, whole := parse(first)
		if !whole || !learnt.Header.IsPost() {
			return
		}
		var h head
		h.learn(&learnt.Header, "")
		for _, input := range []string{next, fmt.Sprintf("%s%d%s%s", h.before, len(otherBody), h.after, otherBody)} {
			body, matches := h.body([]byte(input), "")
			if !matches || len(input) > maxHeaders {
				continue
			}
			r, whole := parse(input)
			testkit.Equal(t, "one whole request", whole, true)
			testkit.Equal(t, "body", string(r.Body()), string(body))
			learnt.Header.SetContentLength(len(body))
			r.Header.SetContentLength(len(body))
			testkit.Equal(t, "head", r.Header.String(), learnt.Header.String())
		}
	})
}
