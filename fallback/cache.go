package fallback

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/adaptived/adaptived/buckets"
)

const (
	maxShards    = 16
	minShardKeys = 1024 // smaller shards would evict too unevenly
	// maxBalances bounds the limits in an entry, because reloads can leave it with limits that no
	// longer exist.
	maxBalances = 16
)

// A cache is a sharded LRU of what this daemon knows about each key.
type cache struct {
	shards    []shard
	evictions atomic.Int64

	// These two fields are read without a lock, so a check that Redis allows locks its shard only once.
	indebted atomic.Int64       // entries in all the debtors maps
	denials  [4096]atomic.Int64 // by key hash, the local time when remembered denials end
}

type shard struct {
	mu      sync.Mutex
	lru     *simplelru.LRU[buckets.Key, *entry]
	debtors map[buckets.Key]*entry // the entries that may owe Redis something
}

type entry struct {
	balances []balance
	first    [1]balance // saves an allocation for the usual key, which has one limit

	skew int64 // the clock of the stored states minus the local clock, in microseconds

	// The latest denial, which can be repeated until deniedUntil.
	deniedUntil int64 // local time
	deniedCost  int64

	sharedAt int64 // local time when the key last spent from this daemon's share, or 0
}

// A balance is one limit's state for a key: Redis's last answer, plus whatever this daemon has
// decided since.
type balance struct {
	limit          *buckets.Limit
	state          buckets.State
	seen           int64          // Redis's time in that answer
	overdraftUntil int64          // when the overdraft in that answer will be paid off, or 0
	used           int64          // the used cost in that answer
	owed           int64          // spent here, and not yet charged to Redis
	firm           bool           // owed includes an overdraft, so Redis takes it past the limit too
	weight         int32          // what each unit of owed took from state
	amends         *amends        // refunds, resets, lockouts and lease changes to send before owed, or nil
	whole          *buckets.State // the count against the whole limit, or nil: see lockout.go
}

// amends are the changes that Redis has not been told about yet. The refund is dropped at until,
// because by then the cost that it undoes no longer counts.
type amends struct {
	buckets.Amends
	until  int64                 // on the clock of the balance's state
	leases []buckets.LeaseChange // oldest first: see lease.go
}

func newCache(maxKeys int) *cache {
	c := &cache{shards: make([]shard, min(max(maxKeys/minShardKeys, 1), maxShards))}
	for i := range c.shards {
		s := &c.shards[i]
		s.debtors = map[buckets.Key]*entry{}
		size := max(1, (maxKeys+i)/len(c.shards)) // the sizes add up to maxKeys
		s.lru, _ = simplelru.NewLRU(size, func(key buckets.Key, _ *entry) {
			c.evictions.Add(1)
			c.setDebtor(key, nil)
		})
	}
	return c
}

func (c *cache) index(key buckets.Key) int { return int(key[len(key)-1]) % len(c.shards) }

func (c *cache) shard(key buckets.Key) *shard { return &c.shards[c.index(key)] }

func (c *cache) denialsUntil(key buckets.Key) *atomic.Int64 {
	return &c.denials[int(binary.LittleEndian.Uint16(key[:]))%len(c.denials)]
}

// setDebtor adds e to the debtors, or removes key from them if e is nil. The caller holds the lock.
func (c *cache) setDebtor(key buckets.Key, e *entry) {
	switch debtors := c.shard(key).debtors; {
	case e != nil && debtors[key] == nil:
		debtors[key] = e
		c.indebted.Add(1)
	case e == nil && debtors[key] != nil:
		delete(debtors, key)
		c.indebted.Add(-1)
	}
}

// lock locks the shards of all the charges, lowest index first, and returns them as a bit set.
func (c *cache) lock(charges []buckets.Charge) (set uint) {
	for i := range charges {
		set |= 1 << c.index(charges[i].Key)
	}
	for left := set; left != 0; left &= left - 1 {
		c.shards[bits.TrailingZeros(left)].mu.Lock()
	}
	return set
}

func (c *cache) unlock(set uint) {
	for ; set != 0; set &= set - 1 {
		c.shards[bits.TrailingZeros(set)].mu.Unlock()
	}
}

// find points each note at its key's entry, and reports whether all have one.
// The caller holds the locks.
func (c *cache) find(p part) (all bool) {
	all = true
	for i := range p.charges {
		if key := p.charges[i].Key; i > 0 && key == p.charges[i-1].Key {
			p.notes[i].entry = p.notes[i-1].entry
		} else {
			p.notes[i].entry, _ = c.shard(key).lru.Get(key)
		}
		all = all && p.notes[i].entry != nil
	}
	return all
}

// findOrMake is like find, but creates the missing entries with the given skew. It adds them to the
// cache only if keep is set.
func (c *cache) findOrMake(p part, skew int64, keep bool) {
	if c.find(p) {
		return
	}
	for i := range p.charges {
		n := &p.notes[i]
		if key := p.charges[i].Key; i > 0 && key == p.charges[i-1].Key {
			n.entry = p.notes[i-1].entry
		} else if n.entry == nil {
			n.entry = &entry{skew: skew}
			n.entry.balances = n.entry.first[:0]
			if keep {
				c.shard(key).lru.Add(key, n.entry)
			}
		}
	}
}

func (c *cache) len() (n int) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		n += s.lru.Len()
		s.mu.Unlock()
	}
	return n
}

// balance returns the entry's balance for l, and adds one if there is none. The pointer is valid
// until the next call.
func (e *entry) balance(l *buckets.Limit) *balance {
	for i := range e.balances {
		if s := &e.balances[i]; s.limit.SharesState(l) {
			s.limit = l
			return s
		}
	}
	if len(e.balances) == maxBalances {
		e.balances = e.balances[1:]
	}
	e.balances = append(e.balances, balance{limit: l, weight: 1})
	return &e.balances[len(e.balances)-1]
}
