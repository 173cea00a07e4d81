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
	// failuresToOpen counts failures one after another, not side by side: one
	// slow reply fails a whole batch, and must not start an outage.
	failuresToOpen = 3

	probeEvery = 125 * time.Millisecond
	// Several good probes close a breaker. Meanwhile every daemon pays its
	// debts, so that Redis is up to date before any of them trusts it.
	probesToClose = 4
	// A node that fails again within relapseWindow has to last longer.
	probesAfterRelapse = 6
	relapseWindow      = 10 * time.Second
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

	open     atomic.Bool
	failures atomic.Int32 // in a row, while closed

	mu       sync.Mutex
	failedAt time.Time
	openedAt time.Time
	closedAt time.Time
	cause    string
	key      buckets.Key // a key that failed: probing it follows a failover
	probes   int         // good ones in a row, while open
}

func (bs *breakers) of(node *redisconn.Node) *breaker {
	b, ok := bs.byNode.Load(node)
	if !ok {
		b, _ = bs.byNode.LoadOrStore(node, &breaker{all: bs, node: node.Name})
	}
	return b.(*breaker)
}

func (bs *breakers) opened() (open []*breaker) {
	for _, value := range bs.byNode.Range {
		if b := value.(*breaker); b.open.Load() {
			open = append(open, b)
		}
	}
	return open
}

func (bs *breakers) outages() []Outage {
	outages := []Outage{}
	for _, b := range bs.opened() {
		b.mu.Lock()
		outages = append(outages, Outage{Node: b.node, Since: b.openedAt, Cause: b.cause})
		b.mu.Unlock()
	}
	slices.SortFunc(outages, func(a, b Outage) int { return strings.Compare(a.Node, b.Node) })
	return outages
}

func (b *breaker) succeed() {
	if b.failures.Load() != 0 {
		b.failures.Store(0)
	}
}

// fail records that a call about key, begun at start, has failed at now.
func (b *breaker) fail(key buckets.Key, start, now time.Time, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if start.Before(b.failedAt) {
		return
	}
	b.failedAt = now
	if b.failures.Add(1) < failuresToOpen || b.open.Load() {
		return
	}
	b.key, b.probes, b.openedAt, b.cause = key, 0, now, redisconn.Explain(err)
	b.open.Store(true)
	b.all.failing.Add(1)
	b.all.log.Warn("Redis is failing: answering from memory", "node", b.node, "cause", b.cause)
}

// probed records a probe's outcome, and closes the breaker after enough good ones.
func (b *breaker) probed(now time.Time, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil {
		// Network errors differ by a port number; a refusal is news.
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
	if b.probes++; b.probes < needed {
		return
	}
	b.closedAt = now
	b.failures.Store(0)
	b.open.Store(false)
	b.all.failing.Add(-1)
	b.all.log.Info("Redis is back", "node", b.node, "outage", now.Sub(b.openedAt).Round(time.Millisecond))
}

// answering reports whether the node is fit to be paid.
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
