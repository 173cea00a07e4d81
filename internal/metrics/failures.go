package metrics

import (
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// A Protocol is the protocol that a call used.
type Protocol string

// The protocols.
const (
	HTTP Protocol = "http"
	GRPC Protocol = "grpc"
)

var failedCalls = counter("failed_calls_total", "Calls that got an error in place of an answer.", "protocol", "error")

// CountFailure counts a call that got an error, and reports whether it is the first of its kind.
// The code becomes a label, so it must come from a fixed set.
func (m *Metrics) CountFailure(p Protocol, code string) (first bool) {
	count, _ := m.failures.counts.LoadOrStore(failure{p, code}, new(atomic.Int64))
	return count.(*atomic.Int64).Add(1) == 1
}

type failure struct {
	protocol Protocol
	code     string
}

// commonFailures start at 0, so that rate() sees their first calls.
var commonFailures = []failure{{HTTP, "unauthorized"}, {HTTP, "unknown_policy"}, {GRPC, "unauthenticated"}, {GRPC, "invalid_argument"}}

type failures struct{ counts sync.Map } // from failure to *atomic.Int64

func (*failures) Describe(out chan<- *prometheus.Desc) { out <- failedCalls.desc }

func (f *failures) Collect(out chan<- prometheus.Metric) {
	for kind, count := range f.counts.Range {
		kind := kind.(failure)
		sink(out).put(failedCalls, float64(count.(*atomic.Int64).Load()), string(kind.protocol), kind.code)
	}
}
