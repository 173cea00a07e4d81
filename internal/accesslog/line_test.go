package accesslog

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
	"github.com/adaptived/adaptived/sampler"
)

const syslog = "<190>Dec  1 10:00:00 host nginx: adaptived|"

func caddy(note string, status int) string {
	return fmt.Sprintf(`{"level":"info","user_id":"adaptived|%s","duration":1.5,"size":2,"status":%d}`+"\n", note, status)
}

var lines = map[string]string{
	syslog + "t|200|0.020|0.900":                      "{[0.02] 0 []}",
	syslog + "t|503|0.020|0.020":                      "{[0.02] 1 []}",
	syslog + "t|200|-, 0.250|1.000, 0.500":            "{[1.25] 0 []}",
	syslog + "t|200|0.125 : 0.250|0.125 : 0.250":      "{[0.375] 0 []}",
	syslog + "t|504|-|60.000":                         "{[] 0 [{60 true {00000000 [0 0 0]}}]}",
	syslog + "t|499|-|3.000":                          "{[] 0 [{3 false {00000000 [0 0 0]}}]}",
	syslog + "t.0000000a.010203|499|-|3.000":          "{[] 0 [{3 false {0000000a [1 2 3]}}]}",
	caddy("t.0000000a.010203|250|250", 0):             "{[] 0 [{1.25 false {0000000a [1 2 3]}}]}",
	syslog + "t|400|-|-":                              "skipped",
	syslog + "-|200|0.020|0.020":                      "skipped",
	syslog + "t|101|0.020|0.500":                      "skipped",
	syslog + "t|200|0.020|600.000":                    "skipped",
	syslog + "t|200|NaN|1":                            "unreadable",
	syslog + "t|200|1|-1":                             "unreadable",
	syslog + "t|200|1, 2|1":                           "unreadable",
	syslog + "t|200||":                                "unreadable",
	caddy("t|1000|20", 200):                           "{[0.02] 0 []}",
	caddy("t|250|250", 504):                           "{[] 0 [{1.25 true {00000000 [0 0 0]}}]}",
	caddy("||3", 429):                                 "skipped",
	caddy("t|1|20", 0):                                "skipped",
	caddy("t|1|", 200):                                "unreadable",
	`{"status":200,"duration":0.1,"user_id":"alice"}`: "unreadable",
	"":      "unreadable",
	"hello": "unreadable",
}

func TestLines(t *testing.T) {
	for text, want := range lines {
		l, err := parse([]byte(text))
		r := l.report()
		got := fmt.Sprintf("{%.3v %v %v}", r.Latencies, r.Errors, r.Unanswered)
		if err != nil {
			got = "unreadable"
		} else if !l.reportable() {
			got = "skipped"
		}
		testkit.Equal(t, text, got, want)
	}
}

func TestATicketSurvivesARoundTripThroughALogLine(t *testing.T) {
	tag := controller.Tag{Route: 10, Key: [3]byte{1, 2, 3}}
	for want, ticket := range map[string]Ticket{
		"t": {Target: "t"}, "t.0000000a.010203": {Target: "t", Tag: tag}, "t.0000000a.010203~a-_": {"t", tag, "a-_"}, "~a": {Lease: "a"},
	} {
		testkit.Equal(t, "the ticket", string(ticket.AppendTo(nil)), want)
		for _, text := range []string{syslog + want + "|200|0.020|0.020", caddy(want+"|1000|20", 200)} {
			e, err := parse([]byte(text))
			testkit.OK(t, err)
			testkit.Equal(t, "the ticket in "+text, e.Ticket, ticket)
			testkit.Equal(t, "the tag of its report", e.report().Tags != nil && e.report().Tags[0] == tag, ticket.Tag == tag)
		}
	}
	testkit.Equal(t, "a ticket that no target has", ParseTicket("t.damaged").Target, "t.damaged")
}

// A fakeDaemon knows the ticket "t", and any lease but "damaged".
type fakeDaemon struct{ released string }

func (*fakeDaemon) Trusts(proxy netip.Addr) bool { return proxy.IsLoopback() }

func (*fakeDaemon) Redeem(ticket string, _ sampler.Report) bool { return ticket == "t" }

func (l *fakeDaemon) Release(lease string, status int) error {
	if lease == "damaged" {
		return errors.ErrUnsupported
	}
	l.released = fmt.Sprint(" ", lease, " ", status)
	return nil
}

func TestALineReleasesItsLeaseEvenIfItIsNotReported(t *testing.T) {
	for text, want := range map[string]string{
		syslog + "t~a|401|0.020|0.020":       "reported a 401",
		syslog + "~a|200|0.020|0.020":        "released a 200",
		syslog + "t~a|200|0.020|600.000":     "released a 200",
		syslog + "t~a|413|-|-":               "released a 413",
		syslog + "t~a|499|-|3.000":           "reported a 0",
		syslog + "t~damaged|200|0.020|0.020": "unreadable",
		caddy("t~a||20", 401):                "released a 401",
		caddy("t~a|250|250", 0):              "reported a 0",
		caddy("t||20", 200):                  "skipped",
	} {
		daemon := new(fakeDaemon)
		r := NewReader(daemon, testkit.Quiet)
		result, _ := r.handle([]byte(text), netip.MustParseAddr("192.0.2.1"))
		testkit.Equal(t, "from an untrusted sender", result.String()+daemon.released, "untrusted")
		result, _ = r.handle([]byte(text), netip.IPv6Loopback())
		testkit.Equal(t, text, result.String()+daemon.released, want)
	}
}

func FuzzLine(f *testing.F) {
	for text := range lines {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		if l, err := parse(datagram); err == nil {
			testkit.Between(t, "wait", l.Wait, 0, 1e15)
		}
	})
}
