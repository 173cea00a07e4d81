package httpapi

import (
	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/limiter"
)

// scanCheck reads the usual body without allocating: one check, in ASCII, with no escapes. For any
// other body, valid or not, it returns false, and decodeChecks reads it.
func scanCheck(body []byte, r *limiter.Request) bool {
	s := scanner(body)
	if s.check(r) && s.ended() {
		return true
	}
	r.Op = buckets.Take
	return false
}

// check reads one check's object into r.
func (s *scanner) check(r *limiter.Request) bool {
	check, peek := limiter.Check{Policy: defaultPolicy, Cost: limiter.RouteCost}, false
	var method, path, route []byte
	var seen uint8
	for opening := "{"; s.take(opening); opening = "," {
		name, ok := s.text()
		if !ok || !s.take(":") {
			return false
		}
		var field uint8
		switch string(name) {
		case "key":
			field = 1
			check.Key, ok = s.text()
		case "policy":
			field = 2
			check.Policy, ok = s.text()
		case "cost":
			field = 4
			check.Cost, ok = s.digits()
		case "peek":
			field = 8
			peek = s.take("true")
			ok = peek || s.take("false")
		case "method":
			field = 16
			method, ok = s.text()
		case "path":
			field = 32
			path, ok = s.text()
		case "route":
			field = 64
			route, ok = s.text()
		}
		if !ok || field == 0 || seen&field != 0 {
			return false
		}
		seen |= field
	}
	if !s.take("}") || len(check.Key) == 0 || len(check.Key) > maxKey {
		return false
	}
	r.Checks, r.Route = append(r.Checks[:0], check), newRoute(method, path, route)
	if peek {
		r.Op = buckets.Peek
	}
	return true
}

// A scanner is the input that is left.
type scanner []byte

func (s *scanner) skipSpace() {
	for len(*s) > 0 && ((*s)[0] == ' ' || (*s)[0] == '\n' || (*s)[0] == '\r' || (*s)[0] == '\t') {
		*s = (*s)[1:]
	}
}

func (s *scanner) ended() bool {
	s.skipSpace()
	return len(*s) == 0
}

func (s *scanner) take(token string) bool {
	s.skipSpace()
	found := len(*s) >= len(token) && string((*s)[:len(token)]) == token
	if found {
		*s = (*s)[len(token):]
	}
	return found
}

func (s *scanner) text() (text []byte, ok bool) {
	if !s.take(`"`) {
		return nil, false
	}
	for i, c := range *s {
		if c == '"' {
			text, *s = (*s)[:i], (*s)[i+1:]
			return text, true
		}
		if c < ' ' || c > '~' || c == '\\' {
			break
		}
	}
	return nil, false
}

// digits reads a number from 1 to 999,999,999. It leaves a tenth digit unread, which makes
// scanCheck give up.
func (s *scanner) digits() (n int64, ok bool) {
	s.skipSpace()
	for i := 0; i < 9 && len(*s) > 0 && '0' <= (*s)[0] && (*s)[0] <= '9'; i++ {
		n, *s = n*10+int64((*s)[0]-'0'), (*s)[1:]
		if n == 0 {
			break
		}
	}
	return n, n > 0
}
