package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/keylist"
)

// Options say what to try a configuration against.
type Options struct {
	Scenarios []string // none means all
	Policy    string
	Capacity  float64
	Load      float64
	Latency   time.Duration
	Seed      uint64
}

// A Comparison is one scenario under each law.
type Comparison struct {
	Name     string
	Scenario Scenario
	Results  [len(laws)]Result
}

var laws = [...]Law{Adaptive, AIMD, Fixed}

// maxRequests bounds a run's time, and the queue that fixed limits build.
const maxRequests = 20e6

// Compare runs the scenarios under each law, and prints a table for each.
func Compare(ctx context.Context, cfg *config.Config, o Options, out io.Writer) ([]Comparison, error) {
	base, err := model(cfg, o)
	if err != nil {
		return nil, err
	}
	percentile, threshold, deadline := base.Goal()
	fmt.Fprintf(out, "Policy %s protects %s: %d workers, %v a request, %.0f requests a second; offered %g times that.\n",
		base.Policies[0].Name, base.Target.Name, base.Service.Workers, base.Service.Time, base.Service.Capacity(), o.Load)
	fmt.Fprintf(out, "A request is served if it succeeds within %s, plus twice any wait for a dependency; p%g should stay under %s.\n",
		controller.Latency.Format(deadline), percentile, controller.Latency.Format(threshold))
	fmt.Fprintf(out, "Goodput is the share of capacity served. Figures are for the first %v of each phase, and from %v into it.\n", Opening, base.Settle)
	if base.Target.Observe {
		base.Target.Observe = false
		fmt.Fprintln(out, `The target is only observed; this is what mode = "enforce" would do.`)
	}
	if policy := &base.Policies[0]; policy.Shadow {
		policy.Shadow = false
		fmt.Fprintln(out, "The policy is in shadow mode; this is what it would do with shadow = false.")
	}
	for _, sig := range base.Target.Signals {
		if sig.Kind == controller.CPU {
			fmt.Fprintf(out, "The model's capacity is its whole CPU, so the cpu threshold keeps goodput under %.2f.\n", sig.Threshold)
		}
	}
	fmt.Fprintln(out)

	var all []Comparison
	for _, preset := range presets {
		if len(o.Scenarios) > 0 && !slices.Contains(o.Scenarios, preset.name) {
			continue
		}
		if !preset.suits(base.Target) {
			fmt.Fprintf(out, "%s: left out, because %s does not watch %s.\n\n", preset.name, base.Target.Name, preset.needs)
			continue
		}
		c := Comparison{Name: preset.name + ": " + preset.about, Scenario: base}
		preset.apply(&c.Scenario, base.Policies[0], o.Load)
		for i, law := range laws {
			if c.Results[i], err = Run(ctx, c.Scenario, law); err != nil {
				return nil, err
			}
		}
		c.print(out, percentile)
		all = append(all, c)
	}
	return all, nil
}

// model returns the scenario without its clients.
func model(cfg *config.Config, o Options) (s Scenario, err error) {
	for _, name := range o.Scenarios {
		if !slices.Contains(Scenarios(), name) {
			return s, fmt.Errorf("there is no scenario %q; %s", name, config.Suggest(name, Scenarios()))
		}
	}
	if !(o.Capacity >= 1 && o.Load > 0) || o.Latency < 0 {
		return s, errors.New("--capacity must be at least 1, and --load and --latency above 0")
	}
	policy, err := choosePolicy(cfg, o.Policy)
	if err != nil {
		return s, err
	}
	policy.Deny, policy.Exempt, policy.Overridden = keylist.List{}, keylist.List{}, keylist.List{} // the model's keys are not the user's
	s = Scenario{Policies: []config.Policy{policy}, Seed: o.Seed, Service: Service{Time: 20 * time.Millisecond, Spread: 0.3}}
	s.Target = cfg.Targets[slices.IndexFunc(cfg.Targets, func(t config.Target) bool { return t.Name == policy.Target })]

	_, threshold, _ := s.Goal()
	work := cmp.Or(o.Latency.Seconds(), threshold/10)
	s.Service.Workers = max(1, int(math.Round(min(o.Capacity*work, maxRequests))))
	s.Service.Time = time.Duration(float64(s.Service.Workers) / o.Capacity * float64(time.Second))
	s.Service.MemoryRequests = o.Capacity * 10 * threshold
	s.Service.FailFast = len(s.Target.Signals) == 1 && s.Target.Signals[0].Kind == controller.Errors

	s.Settle = max(6*time.Second, 24*s.Target.Interval, time.Duration(5+5*threshold)*time.Second)
	for _, sig := range s.Target.Signals {
		s.Settle = max(s.Settle, 20*sig.Lag)
	}
	s.Phases = Overload(o.Load, 4*s.Settle)
	if requests := o.Capacity * max((o.Load+1)*12, 2*surgeLoad+1) * s.Settle.Seconds(); requests > maxRequests {
		return s, fmt.Errorf("that is about %.0f million requests a run, and the most is 20 million: lower --capacity or --load", requests/1e6)
	}
	return s, nil
}

func choosePolicy(cfg *config.Config, name string) (config.Policy, error) {
	var names []string
	for _, p := range cfg.Policies {
		if p.Target == "" {
			continue
		}
		if name == "" || name == p.Name {
			return p, nil
		}
		names = append(names, p.Name)
	}
	if len(names) == 0 {
		return config.Policy{}, errors.New(`no policy has a target, so nothing adapts: add [targets.NAME], and target = "NAME" to a policy`)
	}
	return config.Policy{}, fmt.Errorf("there is no policy %q with a target; %s", name, config.Suggest(name, names))
}

func (c *Comparison) print(out io.Writer, percentile float64) {
	fmt.Fprintln(out, c.Name)
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintf(w, "  law\tphase\tgoodput: first\tthen\tp%g\t%s served: first\tthen\n", percentile, c.Scenario.Groups[0].Name)
	for i, law := range laws {
		for _, p := range c.Results[i].Phases {
			if p.Name == calm {
				continue
			}
			fmt.Fprintf(w, "  %s\t%s\t%.2f\t%s\t%s\t%.1f%%\t%s\n", law, p.Name, p.Opening, orDash(fmt.Sprintf("%.2f", p.Goodput), p.Goodput),
				orDash(controller.Latency.Format(p.Latency), p.Latency), 100*p.OpeningServed, orDash(fmt.Sprintf("%.1f%%", 100*p.Served[0]), p.Served[0]))
			law = ""
		}
	}
	_ = w.Flush() // there is nowhere to report a failed write to the terminal
	fmt.Fprintln(out)
}

// orDash returns a figure's text, unless there was nothing to measure.
func orDash(text string, figure float64) string {
	if math.IsNaN(figure) {
		return "-"
	}
	return text
}
