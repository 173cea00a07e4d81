package accesslog

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"strconv"
	"strings"
)

// An Entry is what a proxy logged about one request to the service.
type Entry struct {
	Ticket
	Status   int
	Timed    bool    // the proxy timed the request, so the fields below are set
	Answered bool    // the service sent its headers
	Wait     float64 // seconds until it did, or until the request ended without them
	Age      float64 // seconds from then until the entry was written
}

// These errors never quote the datagram, because it could be any log line and could hold a secret.
var (
	errUnknown = errors.New("it is not in the log format of deploy/nginx.conf or deploy/Caddyfile")
	errNginx   = errors.New("it is from nginx, but not in the log_format of deploy/nginx.conf")
	errCaddy   = errors.New("it is JSON, but lacks the status, duration or user_id that deploy/Caddyfile logs")
)

func parse(datagram []byte) (Entry, error) {
	switch {
	case bytes.HasPrefix(datagram, []byte("{")):
		return parseCaddy(datagram)
	case bytes.HasPrefix(datagram, []byte("<")): // a syslog header
		return parseNginx(string(datagram))
	}
	return Entry{}, errUnknown
}

// parseNginx reads "adaptived|TICKET|STATUS|HEADER TIMES|RESPONSE TIMES". Each
// attempt at the service has a time in both lists, or "-" if it did not get that far.
func parseNginx(text string) (e Entry, err error) {
	_, text, _ = strings.Cut(text, " adaptived|")
	fields := strings.Split(strings.TrimSpace(text), "|")
	if len(fields) != 4 {
		return e, errNginx
	}
	isSeparator := func(r rune) bool { return r == ',' || r == ':' || r == ' ' }
	headers, responses := strings.FieldsFunc(fields[2], isSeparator), strings.FieldsFunc(fields[3], isSeparator)
	if e.Status, err = strconv.Atoi(fields[1]); err != nil || len(headers) == 0 || len(headers) != len(responses) {
		return e, errNginx
	}
	if fields[0] != "-" {
		e.Ticket = ParseTicket(fields[0])
	}
	e.Timed = e.Target != "" && fields[3] != "-" // otherwise the request never reached the service
	var last float64
	for _, response := range responses {
		if last, err = seconds(response, 1); err != nil {
			return e, errNginx
		}
		e.Wait += last
	}
	if header := headers[len(headers)-1]; header != "-" {
		took, err := seconds(header, 1)
		if err != nil {
			return e, errNginx
		}
		e.Answered, e.Wait, e.Age = true, max(0, e.Wait-last)+took, last-took
	}
	return e, nil
}

// parseCaddy reads a line whose user_id is "adaptived|TICKET|CHECK|LATEST". CHECK is how many milliseconds
// the check took to send its headers. LATEST is the same for the last upstream call that sent headers, so
// it equals CHECK if the service never answered. CHECK is empty for a request that Caddy cannot time.
func parseCaddy(datagram []byte) (e Entry, err error) {
	var entry struct {
		Status   *int     `json:"status"`
		Duration *float64 `json:"duration"`
		Note     string   `json:"user_id"`
	}
	if json.Unmarshal(datagram, &entry) != nil || entry.Status == nil || entry.Duration == nil || *entry.Duration > maxSeconds {
		return e, errCaddy
	}
	fields := strings.Split(entry.Note, "|")
	if len(fields) != 4 || fields[0] != "adaptived" {
		return e, errCaddy
	}
	e.Ticket, e.Status = ParseTicket(fields[1]), *entry.Status
	if e.Timed = e.Target != "" && fields[2] != ""; !e.Timed {
		return e, nil
	}
	check, err1 := seconds(fields[2], 1000)
	latest, err2 := seconds(fields[3], 1000)
	if err1 != nil || err2 != nil {
		return e, errCaddy
	}
	e.Answered, e.Wait = fields[2] != fields[3], max(0, *entry.Duration-check)
	if e.Answered {
		e.Wait, e.Age = latest, e.Wait-latest
	}
	return e, nil
}

// maxSeconds is longer than any request, even a WebSocket.
const maxSeconds = 1e9

// seconds parses a time and converts it to seconds. perSecond is 1000 for a time in milliseconds. It reads
// "-" as 0.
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

// reportable reports whether the entry says how the service is doing now.
func (e Entry) reportable() bool {
	// nginx logs a WebSocket with status 101. Caddy logs it with 0, as it does a request whose
	// client left.
	webSocket := e.Answered && e.Status < http.StatusOK
	return e.Timed && e.Age <= maxAge && !webSocket
}
