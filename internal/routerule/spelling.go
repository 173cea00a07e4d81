package routerule

import (
	"bytes"
	"encoding/hex"
	"math/bits"
	"slices"
	"unicode"
	"unicode/utf8"
)

// isClean reports whether all servers split a path into the same segments.
func isClean(path []byte) bool {
	start := 1 // of the segment
	for i, c := range path {
		switch {
		case i == 0:
		case c <= ' ' || c > '~' || c == '%' || c == ';' || c == '\\' || c == '#':
			return false
		case c == '/' && (i == start || isDots(path[start:i])):
			return false
		case c == '/':
			start = i + 1
		}
	}
	return len(path) > 0 && path[0] == '/' && !isDots(path[start:])
}

func isDots(segment []byte) bool { return string(segment) == "." || string(segment) == ".." }

func split(segments [][]byte, path []byte) [][]byte {
	for segment := range bytes.SplitSeq(bytes.TrimPrefix(path, []byte("/")), []byte("/")) {
		segments = append(segments, segment)
	}
	return segments
}

// A quirk is something that some servers do to a path and others do not.
type quirk uint16

const (
	cutsFragment    quirk = 1 << iota // at "#": all but Go's net/http
	decodesFirst                      // so "%2F" is a slash: WSGI and ASGI
	decodesAgain                      // as when a proxy has decoded it too
	flipsBackslash                    // IIS, and the URL parser of Node and browsers
	readsHost                         // "//host/path", in that parser
	dropsParameters                   // ";v=1", in Tomcat and Jetty
	resolvesDots                      // "." and ".."
	decodesDots                       // so "%2E" is a dot
	mergesSlashes                     // before it resolves dots: nginx

	// maxQuirks bounds the work for one path at 16 readings. No ordinary path needs more.
	maxQuirks = 4
)

// read returns each way in which a server may split a path into segments. It gives up if there are too many.
func read(path []byte) (readings [][][]byte, ok bool) {
	if _, rest, absolute := bytes.Cut(path, []byte("://")); absolute && path[0] != '/' {
		_, path, _ = bytes.Cut(rest, []byte("/"))
	}
	matter := quirksThatMatter(path)
	if bits.OnesCount(uint(matter)) > maxQuirks {
		return nil, false
	}
	for some := matter; ; some = (some - 1) & matter { // each subset, from all of them to none
		readings = append(readings, some.read(path))
		if some == 0 {
			return readings, true
		}
	}
}

func quirksThatMatter(path []byte) (q quirk) {
	decoded := unescape(path)
	flipped := bytes.ReplaceAll(decoded, []byte(`\`), []byte("/"))
	dots := slices.ContainsFunc(bytes.FieldsFunc(flipped, func(r rune) bool { return r == '/' || r == ';' || r == '#' }), isDots)
	for each, matters := range map[quirk]bool{
		cutsFragment:    bytes.Contains(path, []byte("#")),
		decodesFirst:    len(decoded) < len(path),
		decodesAgain:    len(decoded) < len(unescapeOnce(path)),
		flipsBackslash:  !bytes.Equal(flipped, decoded),
		readsHost:       bytes.HasPrefix(flipped, []byte("//")),
		dropsParameters: bytes.Contains(decoded, []byte(";")),
		resolvesDots:    dots,
		decodesDots:     dots && len(decoded) < len(path),
		mergesSlashes:   dots && (bytes.Contains(flipped, []byte("//")) || bytes.Contains(flipped, []byte("/;"))),
	} {
		if matters {
			q |= each
		}
	}
	return q
}

// read returns the decoded segments that a server with these quirks finds.
func (q quirk) read(path []byte) (segments [][]byte) {
	if q&cutsFragment != 0 {
		path, _, _ = bytes.Cut(path, []byte("#"))
	}
	if q&decodesFirst != 0 {
		path = unescapeOnce(path)
	}
	if q&decodesAgain != 0 {
		path = unescapeOnce(path)
	}
	if q&flipsBackslash != 0 {
		path = bytes.ReplaceAll(path, []byte(`\`), []byte("/"))
	}
	if q&readsHost != 0 {
		_, path, _ = bytes.Cut(bytes.TrimLeft(path, "/"), []byte("/"))
	}
	for _, s := range split(nil, path) {
		if q&dropsParameters != 0 {
			s, _, _ = bytes.Cut(s, []byte(";"))
		}
		if q&decodesDots != 0 {
			s = unescape(s)
		}
		switch {
		case len(s) == 0 && q&mergesSlashes != 0:
		case q&resolvesDots == 0 || !isDots(s):
			segments = append(segments, unescape(s))
		case string(s) == ".." && len(segments) > 0:
			segments = segments[:len(segments)-1]
		}
	}
	return segments
}

// unescape decodes percent-encoding twice, as a proxy and a server may each do once.
func unescape(text []byte) []byte { return unescapeOnce(unescapeOnce(text)) }

// unescapeOnce leaves an invalid escape as it is.
func unescapeOnce(text []byte) []byte {
	if bytes.IndexByte(text, '%') < 0 {
		return text
	}
	out := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		out = append(out, text[i])
		if text[i] == '%' && i+2 < len(text) {
			if _, err := hex.Decode(out[len(out)-1:], text[i+1:i+3]); err == nil {
				i += 2
			}
		}
	}
	return out
}

// loosen rewrites segments so that letter case and extra slashes no longer matter. The result always ends in a slash.
func loosen(segments [][]byte) [][]byte {
	loose := segments[:0]
	for _, s := range segments {
		if s = fold(s); len(s) > 0 {
			loose = append(loose, s)
		}
	}
	return append(loose, nil)
}

// fold gives a segment one letter case. It drops the blanks that some routers overlook, such as a final newline.
func fold(segment []byte) []byte {
	if !slices.ContainsFunc(segment, func(c byte) bool { return c <= ' ' || 'A' <= c && c <= 'Z' || c >= utf8.RuneSelf }) {
		return segment
	}
	if trimmed := bytes.TrimFunc(segment, func(r rune) bool { return r <= ' ' || unicode.IsSpace(r) }); len(trimmed) > 0 {
		segment = trimmed
	}
	return bytes.ToLower(bytes.ToUpper(segment))
}
