package redisconn

import (
	"cmp"
	"log/slog"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
)

// A Refusal is a background job, such as counting the fleet, that Redis refuses to run. No breaker
// opens for it, so nothing else would tell an operator.
type Refusal struct {
	Job   string `json:"job"`
	Cause string `json:"cause"`

	at time.Time
}

// refusalLife is how long a refusal is listed. It is longer than the longest interval between a job's
// retries.
const refusalLife = 12 * time.Second

type refusals struct {
	log *slog.Logger

	mu    sync.Mutex
	byJob map[string]Refusal
}

// generalErrors lists the error replies that are not about one job: Redis is refusing
// everything, or refusing only for a moment.
var generalErrors = []string{
	"OOM", "READONLY", "LOADING", "BUSY", "MISCONF", "NOREPLICAS", "MASTERDOWN", "NOAUTH", "WRONGPASS",
	"NOSCRIPT", "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN",
}

// note records err if it is a refusal of the job. The rules are the ACL rules that the job needs.
func (r *refusals) note(job, rules string, err error) {
	if word := replyWords(err)[0]; word == "" || slices.Contains(generalErrors, word) {
		return
	}
	cause := Explain(err)
	if strings.HasPrefix(cause, lacksPermission) {
		cause += "; this job needs " + rules
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.byJob[job].at) > refusalLife {
		r.log.Warn("Redis refuses a job", "job", job, "cause", cause)
	}
	r.byJob[job] = Refusal{job, cause, time.Now()}
}

// Refusals returns the jobs that Redis has recently refused.
func (c *Conn) Refusals() []Refusal {
	c.refusals.mu.Lock()
	defer c.refusals.mu.Unlock()
	all := slices.SortedFunc(maps.Values(c.refusals.byJob), func(a, b Refusal) int { return cmp.Compare(a.Job, b.Job) })
	return slices.DeleteFunc(all, func(r Refusal) bool { return time.Since(r.at) > refusalLife })
}

var scriptCommand = regexp.MustCompile(`call\('(\w+)'`)

// commands lists what the script calls, as ACL rules. Redis 7.0 does not say which one it refused.
func (s *Script) commands() string {
	var rules []string
	for _, match := range scriptCommand.FindAllStringSubmatch(s.source, -1) {
		rules = append(rules, "+"+strings.ToLower(match[1]))
	}
	slices.Sort(rules)
	return strings.Join(slices.Compact(rules), " ")
}
