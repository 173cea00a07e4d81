package accesslog

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/adaptived/adaptived/controller"
)

// An Entry is what a proxy logged of one request to the service.
type Entry struct {
	Status   int
	Answered bool    // the service sent its headers
	Wait     float64 // seconds until it did, or until the request ended without them
	Age      float64 // seconds from then until the entry was written
	Tag      controller.Tag
}

// A line is an entry in a datagram.
type line struct {
	Entry
	ticket string // "" if the request was denied or never checked
}

// No error quotes the datagram, which might be any log line, with any secret.
var (
	errUnknown = errors.New("it is in neither nginx's format nor Caddy's, as the files in deploy/ set them")
	errNginx   = errors.New("it is from nginx, but not in the log_format of deploy/nginx.conf")
	errCaddy   = errors.New("it is JSON, but lacks the status, duration or user_id that deploy/Caddyfile logs")
)

func parse(datagram []byte) (line, error) {
	switch {
	case bytes.HasPrefix(datagram, []byte("{")):
		return parseCaddy(datagram)
	case bytes.HasPrefix(datagram, []byte("<")): // a syslog header
		return parseNginx(string(datagram))
	}
	return line{}, errUnknown
}

// parseNginx reads "adaptived|TICKET|STATUS|HEADER TIMES|RESPONSE TIMES". Each
// attempt at the service has a time in both lists, or "-" if it did not get that far.
func parseNginx(text string) (l line, err error) {
	_, text, _ = strings.Cut(text, " adaptived|")
	fields := strings.Split(strings.TrimSpace(text), "|")
	if len(fields) != 4 {
		return l, errNginx
	}
	isSeparator := func(r rune) bool { return r == ',' || r == ':' || r == ' ' }
	headers, responses := strings.FieldsFunc(fields[2], isSeparator), strings.FieldsFunc(fields[3], isSeparator)
	if l.Status, err = strconv.Atoi(fields[1]); err != nil || len(headers) == 0 || len(headers) != len(responses) {
		return l, errNginx
	}
	if fields[0] != "-" && fields[3] != "-" { // otherwise the request never reached the service
		l.ticket, l.Tag = CutTag(fields[0])
	}
	var last float64
	for _, response := range responses {
		if last, err = seconds(response, 1); err != nil {
			return l, errNginx
		}
		l.Wait += last
	}
	if header := headers[len(headers)-1]; header != "-" {
		took, err := seconds(header, 1)
		if err != nil {
			return l, errNginx
		}
		l.Answered, l.Wait, l.Age = true, max(0, l.Wait-last)+took, last-took
	}
	return l, nil
}

// parseCaddy reads a line whose user_id is "adaptived|TICKET|CHECK|LATEST": the
// milliseconds to the headers of the check, and of the latest call that got any.
func parseCaddy(datagram []byte) (l line, err error) {
	var entry struct {
		Status   *int     `json:"status"`
		Duration *float64 `json:"duration"`
		Note     string   `json:"user_id"`
	}
	if json.Unmarshal(datagram, &entry) != nil || entry.Status == nil || entry.Duration == nil || *entry.Duration > maxSeconds {
		return l, errCaddy
	}
	fields := strings.Split(entry.Note, "|")
	switch {
	case len(fields) != 4 || fields[0] != "adaptived":
		return l, errCaddy
	case fields[1] == "":
		return l, nil
	}
	check, err1 := seconds(fields[2], 1000)
	latest, err2 := seconds(fields[3], 1000)
	if err1 != nil || err2 != nil {
		return l, errCaddy
	}
	l.Entry = Entry{Status: *entry.Status, Answered: fields[2] != fields[3], Wait: max(0, *entry.Duration-check)}
	l.ticket, l.Tag = CutTag(fields[1])
	if l.Answered {
		l.Wait, l.Age = latest, l.Wait-latest
	}
	return l, nil
}

// maxSeconds is longer than any request, even a WebSocket.
const maxSeconds = 1e9

// seconds converts a time to seconds, from a unit of which perSecond make a second. It reads "-" as 0.
func seconds(text string, perSecond float64) (float64, error) {
	if text == "-" {
		return 0, nil
	}
	n, err := strconv.ParseFloat(text, 64)
	if err == nil && (math.IsNaN(n) || n < 0 || n > maxSeconds*perSecond) {
		err = strconv.ErrRange
	}
	return n / perSecond, err
}

// maxAge is how many seconds after its headers a request may end and still be reported. A
// proxy logs a download or a WebSocket only when it ends, by which time its latency is
// stale.
const maxAge = 2

func (l line) news() bool { return l.ticket != "" && l.Entry.news() }

// news reports whether the entry says how the service is doing now.
func (e Entry) news() bool {
	// nginx logs a WebSocket with status 101. Caddy logs it with 0, as it does a request whose
	// client left.
	webSocket := e.Answered && e.Status < http.StatusOK
	return e.Age <= maxAge && !webSocket
}
