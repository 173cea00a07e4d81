package engine

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/fallback"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/limiter"
	"github.com/adaptived/adaptived/internal/redisconn"
)

// Status is the body of GET /status.
type Status struct {
	Version   string         `json:"version"`
	Now       time.Time      `json:"now"`
	StartedAt time.Time      `json:"started_at"`
	Store     StoreStatus    `json:"store"`
	Config    ReloadStatus   `json:"config"`
	Checks    Rates          `json:"checks"` // this daemon's
	Targets   []TargetStatus `json:"targets"`
	Policies  []PolicyStatus `json:"policies"`
	History   []Moment       `json:"history,omitempty"`
}

// StoreStatus describes the store that decides checks.
type StoreStatus struct {
	Source    string              `json:"source"`
	Redis     string              `json:"redis,omitempty"`
	Outages   []fallback.Outage   `json:"outages"`
	Refusals  []redisconn.Refusal `json:"refusals"`
	Instances int                 `json:"instances"`
	Keys      int                 `json:"fallback_keys"`
	MaxKeys   int                 `json:"fallback_max_keys"`
}

// Rates are per second.
type Rates struct {
	Allowed float64 `json:"allowed"`
	Limited float64 `json:"limited"`
	Shed    float64 `json:"shed"`
}

// TargetStatus is what the controller is doing to a target, across the fleet.
type TargetStatus struct {
	Name     string           `json:"name"`
	Phase    controller.Phase `json:"phase"`
	Mode     string           `json:"mode"`
	Would    *Would           `json:"would"` // nil unless the target is in observe mode
	Summary  string           `json:"summary"`
	Budget   *float64         `json:"budget"` // nil while unlimited
	Rates    Rates            `json:"rates"`
	Scales   ByPriority       `json:"scales"`
	MinScale float64          `json:"min_scale"`
	MaxScale float64          `json:"max_scale"`
	// ShedAtMinScale lists the priorities whose requests are shed because their scale has reached
	// min_scale.
	ShedAtMinScale []string            `json:"shed_at_min_scale"`
	Pin            *controller.Pin     `json:"pin"`
	Signals        []SignalStatus      `json:"signals"`
	Routes         []RouteStatus       `json:"routes"`  // cut routes first, and then the busiest
	Changes        []controller.Change `json:"changes"` // newest first
}

// Would is the decision that would be in force if an observed target were enforced.
type Would struct {
	Phase  controller.Phase `json:"phase"`
	Budget *float64         `json:"budget"` // nil while unlimited
	Scales ByPriority       `json:"scales"`
}

// ByPriority is a number for each priority.
type ByPriority struct {
	High   float64 `json:"high"`
	Normal float64 `json:"normal"`
	Low    float64 `json:"low"`
}

// SignalStatus is one signal. Its values are ratios or seconds.
type SignalStatus struct {
	Name      string   `json:"name"`
	Kind      string   `json:"kind"`
	Source    string   `json:"source"`
	Value     *float64 `json:"value"` // nil when stale
	Threshold float64  `json:"threshold"`
	Stale     bool     `json:"stale"`
	// Usual is the signal's level on an ordinary day, and Suggested is a threshold that suits that level.
	// Either may be nil.
	Usual     *float64 `json:"usual"`
	Suggested *float64 `json:"suggested_threshold"`
	Error     string   `json:"error,omitempty"` // why this daemon cannot read it
}

// PolicyStatus is a policy's limits as they are now in force.
type PolicyStatus struct {
	Name     string        `json:"name"`
	Target   string        `json:"target,omitempty"`
	Priority string        `json:"priority"`
	Shadow   bool          `json:"shadow"`
	Limits   []LimitStatus `json:"limits"`
}

// LimitStatus is one limit.
type LimitStatus struct {
	Name               string  `json:"name"`
	Algorithm          string  `json:"algorithm"`
	Adaptive           bool    `json:"adaptive"`
	Count              float64 `json:"count"`
	PeriodMS           float64 `json:"period_ms,omitempty"`
	LeaseMS            float64 `json:"lease_ms,omitempty"` // replaces PeriodMS for a cap on requests in flight
	Calendar           string  `json:"calendar,omitempty"`
	Timezone           string  `json:"timezone,omitempty"`
	BlockForMS         int64   `json:"block_for_ms,omitempty"`
	Capacity           int64   `json:"capacity"`
	ConfiguredCount    float64 `json:"configured_count"`
	ConfiguredCapacity int64   `json:"configured_capacity"`
}

// StatusOptions select the optional parts of a Status.
type StatusOptions struct {
	History    bool // include the last five minutes
	WholeNames bool // show the routes' whole names, which can hold secrets
}

// Status returns the daemon's state.
func (e *Engine) Status(o StatusOptions) Status {
	health := e.Health()
	s := Status{
		Version: e.opts.Version, Now: time.Now(), StartedAt: e.started, Config: e.LastReload(), Targets: e.targetStatuses(o),
		Store: StoreStatus{
			Source: health.Source.String(), Outages: health.Outages, Refusals: []redisconn.Refusal{}, Instances: health.Instances,
			Keys: health.Keys, MaxKeys: e.initial.Fallback.MaxKeys,
		},
	}
	if e.conn != nil {
		s.Store.Redis = e.initial.Redis.Address()
		s.Store.Refusals = append(s.Store.Refusals, e.conn.Refusals()...)
	}
	for _, p := range e.Limiter.Policies() {
		s.Policies = append(s.Policies, policyStatus(p))
	}
	moments := e.history.read()
	if len(moments) > 0 {
		s.Checks = moments[len(moments)-1].Checks
	}
	if o.History {
		s.History = moments
	}
	return s
}

func (e *Engine) targetStatuses(o StatusOptions) []TargetStatus {
	current, statuses := e.live.Load(), []TargetStatus{}
	for i, t := range current.targets {
		statuses = append(statuses, t.status(current.config.Targets[i], o))
	}
	return statuses
}

func (t *Target) status(c config.Target, o StatusOptions) TargetStatus {
	v, faults := t.Loop.View(), t.sampler.Load().Faults()
	s := TargetStatus{
		Name: t.Name, Phase: v.Phase, Summary: v.Summary, Pin: v.Pin, MinScale: v.Target.MinScale, MaxScale: v.Target.MaxScale,
		Rates:          Rates{round(v.Admitted), round(v.Limited), round(v.Shed)},
		Scales:         ByPriority{v.Priorities[controller.High].Scale, v.Priorities[controller.Normal].Scale, v.Priorities[controller.Low].Scale},
		Routes:         routeStatuses(v.Routes, o.WholeNames),
		ShedAtMinScale: []string{}, Signals: []SignalStatus{}, Changes: append([]controller.Change{}, v.Changes...),
	}
	slices.Reverse(s.Changes)
	s.Mode, s.Budget = "enforce", finite(v.Budget)
	if v.Would != nil {
		scales := v.Would.Scales
		s.Mode, s.Would = "observe", &Would{v.Would.Phase, finite(v.Would.Budget), ByPriority{scales[controller.High], scales[controller.Normal], scales[controller.Low]}}
	}
	for p, view := range v.Priorities {
		if view.Floored {
			s.ShedAtMinScale = append(s.ShedAtMinScale, controller.Priority(p).String())
		}
	}
	if len(s.ShedAtMinScale) > 0 {
		s.Summary += " Limits cannot shrink below min_scale, so the excess requests are shed."
	}
	for i, sig := range v.Target.Signals {
		status := SignalStatus{Name: sig.Name, Kind: sig.Kind.String(), Threshold: sig.Threshold, Stale: v.Signals[i].Stale, Error: faults[sig.Name]}
		if i < len(c.Specs) { // the config and the loop's view differ briefly during a reload
			status.Source = string(c.Specs[i].Source)
		}
		if !status.Stale {
			status.Value = &v.Signals[i].Value
		}
		if advice := t.missing.adviceOn(sig.Name); advice != "" && status.Stale {
			s.Summary += " " + advice
			status.Error = cmp.Or(status.Error, "never read")
		}
		if v.Signals[i].HasUsual {
			status.Usual = &v.Signals[i].Usual
		}
		if v.Signals[i].Suggested > 0 {
			status.Suggested = &v.Signals[i].Suggested
		}
		s.Signals = append(s.Signals, status)
	}
	return s
}

func policyStatus(p *limiter.Policy) PolicyStatus {
	s := PolicyStatus{Name: p.Name, Target: p.Target, Priority: p.Priority.String(), Shadow: p.Shadow, Limits: []LimitStatus{}}
	for i, now := range p.InForce().Limits {
		l := p.Limits[i]
		status := LimitStatus{
			Name: l.Name, Algorithm: l.Algorithm.String(), Adaptive: l.Adaptive, PeriodMS: l.Period.Seconds() * 1000, BlockForMS: l.BlockFor.Milliseconds(),
			Count: now.Count, Capacity: now.Capacity, ConfiguredCount: l.Count, ConfiguredCapacity: l.Capacity,
		}
		if c := l.Calendar(); c.Unit != 0 {
			status.Calendar, status.Timezone = c.Unit.String(), c.Zone.String()
		}
		if l.CountsLeases() {
			status.PeriodMS, status.LeaseMS = 0, status.PeriodMS
		}
		s.Limits = append(s.Limits, status)
	}
	return s
}

// finite returns a budget or a limit, or nil if it is unlimited.
func finite(budget float64) *float64 {
	if math.IsInf(budget, 1) {
		return nil
	}
	return new(round(budget))
}

func round(rate float64) float64 { return math.Round(rate*100) / 100 }
