package config

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/adaptived/adaptived/buckets"
)

// A SuppliedLimit is a rate that a check supplies for one of its policy's limits. For a cap on
// requests in flight, the rate is a whole number.
type SuppliedLimit struct{ Name, Rate string }

// WithSupplied returns the policy with these rates in place of the configured ones.
func (p Policy) WithSupplied(supplied []SuppliedLimit) (Policy, error) {
	configured := p.Limits
	p.Limits = slices.Clone(configured)
	for _, o := range supplied {
		i := slices.IndexFunc(p.Limits, func(l Limit) bool { return l.Name == o.Name })
		if i < 0 {
			var names []string
			for _, l := range p.Limits {
				names = append(names, l.Name)
			}
			return p, fmt.Errorf("policy %q has no limit %.64q; %s", p.Name, o.Name, Suggest(o.Name, names))
		}
		p.Limits[i] = configured[i]
		if err := p.Limits[i].setRate(o.Rate); err != nil {
			return p, fmt.Errorf("%q: %w", o.Name, err)
		}
	}
	return p, nil
}

// setRate replaces the limit's rate, and keeps its other settings. A burst keeps its proportion to the
// rate.
func (l *Limit) setRate(text string) error {
	configured := l.Limit
	if l.Algorithm == buckets.InFlight {
		places, err := wholeIn(1, buckets.MaxLeases)(text)
		l.Limit = leaseLimit(l.Name, places, l.Period)
		return err
	}
	r, err := parseRate(text)
	switch {
	case err != nil:
		return err
	case r.unit >= buckets.Month && l.Algorithm != buckets.FixedWindow:
		return fmt.Errorf(`a %s has no fixed length, and this limit is a %s: give it in days, such as "%s"`, r.unit, l.Algorithm, formatPeriod(r.period))
	case r.unit == 0 && l.zone != nil:
		return errors.New("this limit follows a time zone, so its rate is per day, week, month or year")
	}
	capacity := r.count
	if l.hasBurst {
		capacity = math.Round(float64(l.Capacity) * r.count / r.period.Seconds() / l.Rate())
	}
	if err := l.size(l.Algorithm, r, int64(min(max(1, capacity), 2*buckets.MaxCapacity))); err != nil {
		return err
	}
	l.BlockFor, l.Attempts = configured.BlockFor, configured.Attempts
	switch {
	case l.zone != nil:
		l.Limit = l.On(buckets.Calendar{Unit: r.unit, Zone: l.zone})
	case r.unit >= buckets.Month:
		l.Limit = l.On(buckets.Calendar{Unit: r.unit, Zone: time.UTC})
	}
	l.Limit = l.InPlaceOf(&configured)
	return nil
}
