package accesslog

import (
	"fmt"
	"testing"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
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
		} else if !l.news() {
			got = "skipped"
		}
		testkit.Equal(t, text, got, want)
	}
}

func TestATicketBringsItsTagBack(t *testing.T) {
	for want, tag := range map[string]controller.Tag{"t": {}, "t.0000000a.010203": {Route: 10, Key: [3]byte{1, 2, 3}}} {
		ticket := string(AppendTicket(nil, "t", tag))
		testkit.Equal(t, "the ticket", ticket, want)
		for _, text := range []string{syslog + ticket + "|200|0.020|0.020", caddy(ticket+"|1000|20", 200)} {
			l, err := parse([]byte(text))
			testkit.OK(t, err)
			testkit.Equal(t, "the target's ticket in "+text, l.ticket, "t")
			testkit.Equal(t, "the tag in "+text, l.report().Tags[0], tag)
		}
	}
	ticket, _ := CutTag("t.damaged")
	testkit.Equal(t, "a ticket that no target has", ticket, "t.damaged")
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
