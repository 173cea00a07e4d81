package routerule

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

// A Pattern is a method and a path, written as for net/http's ServeMux but without a host.
type Pattern struct {
	Text string
	// Name is the path, if the pattern stands for one route. It is nil for a pattern that matches a
	// whole subtree.
	Name []byte

	method   string // "" for any
	segments []segment
	subtree  bool
}

// A segment is the text between two slashes, or a wildcard. A final slash is followed by an empty
// segment.
type segment struct {
	text string
	wild bool
}

// ParsePattern reads a pattern such as "GET /users/{id}".
func ParsePattern(text string) (Pattern, error) {
	p := Pattern{Text: strings.TrimSpace(text)}
	path := p.Text
	if i := strings.IndexAny(path, " \t"); i >= 0 && path[0] != '/' {
		p.method, path = path[:i], strings.TrimSpace(path[i:])
	}
	switch {
	case !strings.HasPrefix(path, "/"):
		return p, errors.New(`a pattern is a path that starts with a slash, with a method before it or none, such as "GET /health"; it has no host`)
	case p.method != strings.ToUpper(p.method):
		return p, fmt.Errorf("a method is written in capitals: %s", strings.ToUpper(p.method))
	case strings.ContainsAny(path, "?#"):
		return p, errors.New("a pattern has no query, because rules ignore the query of a request")
	case slices.ContainsFunc(split(nil, []byte(path)), isDots) || strings.Contains(path, "//"):
		return p, errors.New("a pattern has no doubled slash, and no . or .. segment")
	}
	if err := new(conflicts).add(p.Text); err != nil {
		return p, err
	}
	for text := range strings.SplitSeq(path[1:], "/") {
		switch {
		case text == "" || strings.HasSuffix(text, "...}"):
			p.subtree = true
			return p, nil
		case text == "{$}":
			p.segments = append(p.segments, segment{})
		default:
			p.segments = append(p.segments, segment{string(unescape([]byte(text))), text[0] == '{'})
		}
	}
	p.Name = []byte(strings.TrimSuffix(path, "{$}"))
	return p, nil
}

// Warning says why the pattern may not mean what its author intended, or returns "".
func (p *Pattern) Warning() string {
	for _, s := range p.segments {
		if strings.HasPrefix(s.text, ":") || strings.HasPrefix(s.text, "<") || strings.Contains(s.text, "*") {
			return fmt.Sprintf("%q matches only itself; write {name} for any one segment, or end the pattern with / for every path below it", s.text)
		}
	}
	return ""
}

func (p *Pattern) takes(method []byte) bool {
	return p.method == "" || p.method == string(method) || p.method == http.MethodGet && string(method) == http.MethodHead
}

func (p *Pattern) canBeClean() bool {
	return !slices.ContainsFunc(p.segments, func(s segment) bool { return !s.wild && !isClean([]byte("/"+s.text)) })
}

// looseSegments returns the segments as loosen would leave them.
func (p *Pattern) looseSegments() (loose []segment) {
	for _, s := range p.segments {
		if s.text = string(fold([]byte(s.text))); s.text != "" {
			loose = append(loose, s)
		}
	}
	if !p.subtree {
		loose = append(loose, segment{})
	}
	return loose
}

// conflicts checks patterns with a ServeMux, so that they have exactly its syntax and its precedence.
type conflicts struct{ mux *http.ServeMux }

var muxNoise = regexp.MustCompile(`^parsing ".*?": (at offset \d+: )?| \(registered at .*?\)`)

func (c *conflicts) add(pattern string) (err error) {
	if c.mux == nil {
		c.mux = http.NewServeMux()
	}
	defer func() {
		if refusal := recover(); refusal != nil { // a ServeMux has no other way to refuse a pattern
			err = errors.New(strings.ReplaceAll(muxNoise.ReplaceAllString(fmt.Sprint(refusal), ""), "\n", " "))
		}
	}()
	c.mux.Handle(pattern, http.NotFoundHandler())
	return nil
}
