package main

import (
	"time"

	"github.com/adaptived/adaptived/internal/lab/traffic"
)

// A scenario has a steady group that should always be served, a group that brings the overload, and phases.
type scenario struct {
	favoured, surge group
	phases          func(length time.Duration) []phase
}

type group struct {
	name, policy string
	keys         int     // 0 gives each request a new key
	share        float64 // what a favoured group sends, as a share of the whole capacity
}

type phase struct {
	name      string
	length    time.Duration
	load      float64 // what the surge group sends, as a share of the whole capacity
	condition traffic.Condition
}

const calm = "calm" // a phase that is not measured

var (
	whole  = traffic.Condition{Workers: 10, Work: 20 * time.Millisecond}
	halved = traffic.Condition{Workers: whole.Workers / 2, Work: whole.Work}
	// A smaller service, so that two cores can send it ten times its capacity.
	small = traffic.Condition{Workers: 6, Work: 30 * time.Millisecond}

	light = group{"light keys", "default", 50, 0.1}
	paid  = group{"high priority", "paid", 20, 0.1}
	heavy = group{name: "heavy keys", policy: "default", keys: 5}
	crowd = group{name: "crowd", policy: "default"}
)

var scenarios = map[string]scenario{
	"tour":       {light, heavy, tour},
	"heavy":      {light, heavy, overload},
	"priority":   {group{"high priority", "paid", 20, 0.3}, group{name: "crowd", policy: "free"}, overload},
	"surge":      {paid, crowd, surges},
	"dependency": {paid, crowd, degrade(slowed(whole, 1))},
	"endpoint":   {paid, crowd, degrade(slowed(whole, 0.1))},
	"bug":        {paid, crowd, degrade(traffic.Condition{Workers: whole.Workers, Work: whole.Work, FailShare: 0.2})},
}

func slowed(c traffic.Condition, share float64) traffic.Condition {
	c.Wait, c.WaitShare = 500*time.Millisecond, share
	return c
}

// tour shows an overload, where a cut helps, and then a slow dependency, where it does not.
func tour(length time.Duration) []phase {
	return []phase{
		{calm, length / 4, 0.3, whole},
		{"overload", length, 3, whole},
		{"halved", length, 3, halved},
		{calm, length / 2, 0.3, whole},
		{"slow", length, 0.3, slowed(whole, 1)},
	}
}

func overload(length time.Duration) []phase {
	return []phase{
		{calm, length / 4, 0.5, whole},
		{"overload", length, 3, whole},
		{"halved", length, 3, halved},
		{"restored", length, 3, whole},
		{calm, length / 2, 0.5, whole},
	}
}

// surges start from half the capacity, counting the favoured group.
func surges(time.Duration) []phase {
	const wave = 3 * time.Second
	lull := func(length time.Duration) phase { return phase{calm, length, 0.4, small} }
	return []phase{
		lull(opening), {"threefold", opening, 2.9, small},
		lull(opening), {"tenfold", opening, 9.9, small},
		lull(opening), {"wave", wave, 3.9, small},
		lull(wave), {"wave", wave, 3.9, small},
		lull(2 * wave), {"wave", wave, 3.9, small},
	}
}

// degrade puts the service in a condition that no cut helps, at 35% of its capacity and then at three times its capacity.
func degrade(c traffic.Condition) func(time.Duration) []phase {
	return func(length time.Duration) []phase {
		return []phase{{calm, length / 2, 0.25, whole}, {"degraded", length, 0.25, c}, {"+overload", length, 2.9, c}, {calm, length / 2, 0.25, whole}}
	}
}
