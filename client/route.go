package client

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
)

// The daemon reads no more than this.
const (
	maxMethod = 32
	maxPath   = 2048
	maxRoute  = 256
)

// A route says what a request asks of the service.
type route struct {
	Method string `json:"method,omitempty"`
	Path   string `json:"path,omitempty"`
	Name   string `json:"route,omitempty"`
}

// newRoute returns a route that the daemon accepts, whatever the client sent.
func newRoute(method, path, name string) route {
	path, _, _ = strings.Cut(path, "?")
	return route{printable(method, maxMethod), printable(path, maxPath), printable(name, maxRoute)}
}

func routeOf(r *http.Request) route {
	path := r.RequestURI // whole, even behind http.StripPrefix
	if !strings.HasPrefix(path, "/") {
		path = cmp.Or(r.URL.EscapedPath(), "/")
	}
	return newRoute(r.Method, path, template(r.Pattern))
}

// template returns the path of a router's pattern, or "" for a catch-all, which stands for many routes.
func template(pattern string) string {
	start := strings.IndexByte(pattern, '/') // a method and a host may come first
	if start < 0 || strings.HasSuffix(pattern, "/") || strings.HasSuffix(pattern, "...}") || strings.Contains(pattern, "*") {
		return ""
	}
	return pattern[start:]
}

// printable percent-encodes what is not ASCII or would need an escape in JSON, and cuts the result.
func printable(text string, limit int) string {
	out := make([]byte, 0, min(len(text), limit))
	for i := 0; i < len(text) && len(out) < limit; i++ {
		if c := text[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out[:min(len(out), limit)])
}
