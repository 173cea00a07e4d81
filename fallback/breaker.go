package fallback

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/internal/redisconn"
)

const (
	// failuresToOpen failures in a row open a breaker. Calls that overlap count as one,
	// because one slow reply fails a whole batch and must not start an outage.
	failuresToOpen = 3

	probeEvery = 125 * time.Millisecond
	// probesToClose successful probes in a row close a breaker. During those probes every daemon
	// pays its debts, so that Redis is up to date before any daemon decides from it again.
	probesToClose = 4
	// A node that fails within relapseWindow of its breaker closing needs more good probes.
	probesAfterRelapse = 6
	relapseWindow      = 10 * time.Second
	// settleTime is how long daemons have to pay their debts after a failure that opened no
	// breaker. See stall.go.
	settleTime = probesToClose * probeEvery
)

// An Outage is one node's failure.
type Outage struct {
	Node  string    `json:"node"`
	Since time.Time `json:"since"`
	Cause string    `json:"cause"`
}

// breakers holds a breaker for each node that has been used.
type breakers struct {
	log     *slog.Logger
	byNode  sync.Map // *redisconn.Node to *breaker
	failing atomic.Int64
}

// A breaker, while open, keeps checks away from a failing node.
type breaker struct {
	all  *breakers
	node string

	open      atomic.Bool
	failures  atomic.Int32              // in a row, while closed
	settledAt atomic.Pointer[time.Time] // the first success after the latest failures, plus settleTime

	mu       sync.Mutex
	failedAt time.Time
	openedAt time.Time
	closedAt time.Time
	cause    string
	key      buckets.Key // a key that failed; probes use it, so they follow a failover
	probes   int         // successful probes in a row, while open
}

func (bs *breakers) of(node *redisconn.Node) *breaker {
	b, ok := bs.byNode.Load(node)
	if !ok {
		b, _ = bs.byNode.LoadOrStore(node, &breaker{all: bs, node: node.Name})
	}
	return b.(*breaker)
}

// unhealthy returns the breakers that are open or whose last call failed.
func (bs *breakers) unhealthy() (unhealthy []*breaker) {
	for _, value := range bs.byNode.Range {
		if b := value.(*breaker); b.open.Load() || b.failures.Load() > 0 {
			unhealthy = append(unhealthy, b)
		}
	}
	return unhealthy
}

// handingOver reports whether some node answers again while its breaker is still open.
func (bs *breakers) handingOver() bool {
	return bs.failing.Load() > 0 && slices.ContainsFunc(bs.unhealthy(), func(b *breaker) bool { return b.open.Load() && b.answering() })
}

func (bs *breakers) outages() []Outage {
	outages := []Outage{}
	for _, b := range bs.unhealthy() {
		b.mu.Lock()
		if b.open.Load() {
			outages = append(outages, Outage{Node: b.node, Since: b.openedAt, Cause: b.cause})
		}
		b.mu.Unlock()
	}
	slices.SortFunc(outages, func(a, b Outage) int { return strings.Compare(a.Node, b.Node) })
	return outages
}

func (b *breaker) succeed(now func() time.Time) {
	if b.failures.Load() != 0 {
		b.settledAt.Store(new(now().Add(settleTime)))
		b.failures.Store(0)
	}
}

// unsettled reports whether the fleet may have admitted checks from memory that the node has not
// been told about yet.
func (b *breaker) unsettled(now time.Time) bool {
	if b.failures.Load() != 0 {
		return true
	}
	settledAt := b.settledAt.Load()
	return settledAt != nil && now.Before(*settledAt)
}

// failedSince reports whether a call has failed after start.
func (b *breaker) failedSince(start time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failedAt.After(start)
}

// fail records that a call about key, begun at start, has failed at now.
func (b *breaker) fail(key buckets.Key, start, now time.Time, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if start.Before(b.failedAt) {
		return
	}
	b.key, b.failedAt = key, now
	if b.failures.Add(1) < failuresToOpen || b.open.Load() {
		return
	}
	b.probes, b.openedAt, b.cause = 0, now, redisconn.Explain(err)
	b.open.Store(true)
	b.all.failing.Add(1)
	b.all.log.Warn("Redis is failing: answering from memory", "node", b.node, "cause", b.cause)
}

// probed records a probe's outcome, and closes the breaker after enough good ones.
func (b *breaker) probed(now time.Time, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil {
		// Only a new cause that Explain recognises is logged, because network errors differ by a
		// port number each time.
		if cause := redisconn.Explain(err); cause != b.cause && cause != err.Error() {
			b.all.log.Warn("Redis is still failing", "node", b.node, "cause", cause)
		}
		b.probes, b.cause = 0, redisconn.Explain(err)
		return
	}
	needed := probesToClose
	if b.openedAt.Sub(b.closedAt) < relapseWindow {
		needed = probesAfterRelapse
	}
	b.probes++
	if b.probes < needed {
		return
	}
	b.closedAt = now
	b.failures.Store(0)
	b.open.Store(false)
	b.all.failing.Add(-1)
	b.all.log.Info("Redis is back", "node", b.node, "outage", now.Sub(b.openedAt).Round(time.Millisecond))
}

// answering reports whether the node's latest call or probe succeeded, so that debts may
// be sent to it.
func (b *breaker) answering() bool {
	if !b.open.Load() {
		return b.failures.Load() == 0
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.probes > 0
}

func (b *breaker) probeKey() buckets.Key {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.key
}
