package httpapi

import (
	"bytes"
	"crypto/subtle"
	"strconv"

	"github.com/valyala/fasthttp"
)

// A head is the request line and headers of a check that fasthttp has parsed, and that was
// authorized. A request that repeats them, with a length of its own, means the same and needs
// no parsing. The zero head matches nothing.
type head struct {
	before, after []byte // the bytes on each side of the length's digits
	token         string // the API token that was in force
}

// learn keeps the head of an authorized check, unless it asks for more than a plain answer.
func (h *head) learn(r *fasthttp.RequestHeader, token string) {
	h.before = h.before[:0]
	if string(r.Protocol()) != "HTTP/1.1" || r.ConnectionClose() || r.Peek("Expect") != nil {
		return
	}
	raw, end := r.RawHeaders(), 0
	for line := range bytes.Lines(raw) {
		end += len(line)
		name, value, _ := bytes.Cut(line, []byte(": "))
		digits, ended := bytes.CutSuffix(value, []byte("\r\n"))
		if ended && bytes.EqualFold(name, []byte("Content-Length")) && spells(digits, r.ContentLength()) {
			start := end - len(value)
			h.before = append(append(append(h.before, "POST "...), r.RequestURI()...), " HTTP/1.1\r\n"...)
			h.before = append(h.before, raw[:start]...)
			h.after, h.token = append(h.after[:0], raw[start+len(digits):]...), token
			return
		}
	}
}

// body returns the body of input, if input is exactly one whole request with this head, and
// the API token has not changed.
func (h *head) body(input []byte, token string) (body []byte, ok bool) {
	rest, ok := cutSecret(input, h.before)
	if !ok || len(h.before) == 0 || token != h.token {
		return nil, false
	}
	digits, _, _ := bytes.Cut(rest, []byte("\r"))
	body, ok = cutSecret(rest[len(digits):], h.after)
	return body, ok && spells(digits, len(body))
}

// cutSecret is [bytes.CutPrefix] in constant time. A proxy can put several clients on one
// connection, and timing must not show one of them the token in another's head.
func cutSecret(s, prefix []byte) (rest []byte, found bool) {
	n := min(len(s), len(prefix))
	return s[n:], subtle.ConstantTimeCompare(s[:n], prefix) == 1
}

// spells reports whether digits are n, with no sign, space or leading zero.
func spells(digits []byte, n int) bool {
	var scratch [20]byte
	return bytes.Equal(digits, strconv.AppendInt(scratch[:0], int64(n), 10))
}
