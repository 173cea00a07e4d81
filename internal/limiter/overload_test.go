package limiter

import (
	"fmt"
	"testing"
	"time"

	"github.com/adaptived/adaptived/buckets"
	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var signals = map[string]string{
	"latency": `latency = { threshold = "500ms" }`,
	"cpu":     `cpu = { source = "report", threshold = 80 }`,
}

func plan(signal, limit string) string {
	return fmt.Sprintf("[targets.api]\n%s\n[policies.plan]\ntarget = 'api'\nlimits = [{ %s }]\n", signal, limit)
}

func (w *scenario) anyOf(keys int) string { return fmt.Sprint("key-", w.random.IntN(keys)) }

func letters(w *scenario) string {
	text := make([]byte, 10)
	for i := range text {
		text[i] = byte('a' + w.random.IntN(26))
	}
	return string(text)
}

func (w *scenario) scale() float64 { return w.loop.Gate().Scale(controller.Normal) }

// The customer uses 2 requests a second, and with the five heavy keys' plans that makes 22. The
// service can do about 15 within its threshold, so a fair share is about 2.5.
func TestAScaleNeverDeniesAKeyUnderItsFairShare(t *testing.T) {
	for name, workers := range map[string]int{"latency": 4, "cpu": 5} {
		t.Run(name, func(t *testing.T) {
			w := newScenario(t, plan(signals[name], `rate = "4/s"`), newPool(workers, 250*time.Millisecond))
			customer, heavy, lowest := tally{}, tally{}, 1.0
			for range 240 {
				w.run(500*time.Millisecond, stream{100, func() { heavy[w.request(w.anyOf(5), "/", w.main).Reason]++ }})
				customer[w.request("customer", "/", w.main).Reason]++
				lowest = min(lowest, w.scale())
			}
			testkit.Between(t, "the lowest scale", lowest, 0.1, 0.9)
			testkit.Between(t, "heavy keys' requests served a second", float64(heavy[OK])/120, 8, 14.5)
			testkit.Equal(t, "the customer's requests that its limit denied", customer[Limited], 0)
			testkit.Between(t, "the share of them served", customer.served(), 0.95, 1)
		})
	}
}

func TestARouteThatIsNotCutKeepsItsWholeLimits(t *testing.T) {
	w := newScenario(t, plan(signals["latency"], `rate = "100/s"`), newPool(5, 100*time.Millisecond))
	cheap, answers, scaled, lowest := newPool(8, 5*time.Millisecond), tally{}, 0, 1.0
	// This key uses more than any other, so only its route can spare it.
	reader := stream{60, func() {
		d := w.request("reader", "/items", cheap)
		answers[d.Reason]++
		if lowest = min(lowest, w.scale()); d.Scale < 1 {
			scaled++
		}
	}}
	queries := func(rate float64) stream { return stream{rate, func() { w.request(w.anyOf(5), "/sql", w.main) }} }
	for _, phase := range []struct {
		name string
		rate float64
	}{{"before the flood", 20}, {"in the flood", 400}, {"after it", 20}} {
		answers, scaled = tally{}, 0
		w.run(30*time.Second, reader, queries(phase.rate))
		testkit.Equal(t, phase.name+": the share served", answers.served(), 1)
		testkit.Equal(t, phase.name+": answers with a scaled limit", scaled, 0)
	}
	testkit.Between(t, "the lowest scale", lowest, 0.1, 0.7)
}

func TestRandomPathsDoNotEscapeACut(t *testing.T) {
	var recent string
	for name, path := range map[string]func(*scenario) string{
		"one path":         func(*scenario) string { return "/sql" },
		"a random end":     func(w *scenario) string { return "/sql/" + letters(w) },
		"random all along": func(w *scenario) string { return "/" + letters(w) + "/" + letters(w) },
		"a new one every half second": func(w *scenario) string {
			if recent == "" || w.random.IntN(250) == 0 {
				recent = "/sql/" + letters(w)
			}
			return recent
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newScenario(t, plan(signals["latency"], `rate = "10000/s"`), newPool(5, 50*time.Millisecond))
			w.run(10*time.Second, stream{40, func() { w.request(w.anyOf(50), "/sql", w.main) }})
			flood, longest := tally{}, time.Duration(0)
			attack := stream{500, func() {
				flood[w.request(w.anyOf(50), path(w), w.main).Reason]++
				longest = max(longest, w.wait(w.main))
			}}
			w.run(15*time.Second, attack)
			flood, longest = tally{}, 0
			w.run(30*time.Second, attack)
			testkit.Between(t, "admitted a second, of a capacity of 100", float64(flood[OK])/30, 80, 105)
			testkit.Between(t, "the longest wait, within a ceiling's three thresholds", longest, 0, 1500*time.Millisecond)
		})
	}
}

func TestAFloodOnANewPathIsLimited(t *testing.T) {
	w := newScenario(t, plan(signals["latency"], `rate = "10000/s"`), newPool(5, 50*time.Millisecond))
	w.run(10*time.Second, stream{40, func() { w.request(w.anyOf(50), "/items", w.main) }})
	var longest time.Duration
	w.run(5*time.Second, stream{500, func() {
		w.request(w.anyOf(50), "/sql", w.main)
		longest = max(longest, w.wait(w.main))
	}})
	// Nothing limits the flood until the controller's first step, and by then it has queued a second
	// of work.
	testkit.Between(t, "the longest wait", longest, 0, 2*time.Second)
}

func TestRoutesThatAppearDuringACutAreServed(t *testing.T) {
	w := newScenario(t, plan(signals["latency"], `rate = "10000/s"`), newPool(5, 50*time.Millisecond))
	flood := stream{500, func() { w.request(w.anyOf(50), "/sql", w.main) }}
	w.run(10*time.Second, flood)
	cheap, reported, unreported := newPool(8, 5*time.Millisecond), tally{}, tally{}
	w.run(20*time.Second, flood, stream{50, func() { reported[w.request(w.anyOf(50), "/items", cheap).Reason]++ }})
	testkit.Between(t, "the share served of a cheap route", reported.served(), 0.99, 1)

	silent := stream{200, func() {
		d, _ := w.decide(buckets.Take, w.anyOf(50), "/events", 1)
		unreported[d.Reason]++
	}}
	w.run(3*time.Second, flood, silent)
	clear(unreported)
	w.run(10*time.Second, flood, silent)
	testkit.Equal(t, "of one that is never reported, after its first seconds", unreported.served(), 1)
}

// cutScenario has a route that five keys flood, and a key among them whose limit is scaled down.
func cutScenario(t *testing.T) (w *scenario, heavy string) {
	w = newScenario(t, plan(signals["latency"], `rate = "100/s"`), newPool(5, 100*time.Millisecond))
	w.run(20*time.Second, stream{400, func() { w.request(w.anyOf(5), "/sql", w.main) }})
	return w, "key-0"
}

func TestARefundReachesTheThrottleOfACutRoute(t *testing.T) {
	w, key := cutScenario(t)
	w.decide(buckets.Overdraw, key, "/sql", 50)
	before, _ := w.decide(buckets.Peek, key, "/sql", 0)
	w.decide(buckets.Refund, key, "", 3) // a refund has no route
	after, _ := w.decide(buckets.Peek, key, "/sql", 0)
	testkit.Between(t, "the scale", after.Scale, 0.1, 0.4)
	testkit.Equal(t, "remaining before and after", [2]int64{before.Remaining, after.Remaining}, [2]int64{0, 3})
}

func TestAnAbsurdCostDoesNotMakeAHeavyKeyLight(t *testing.T) {
	w, key := cutScenario(t)
	w.now = w.now.Add(100 * time.Millisecond) // so that the gate has room
	r := &Request{Checks: []Check{{Key: []byte(key), Policy: []byte("plan"), Cost: 2_000_000_000, AdmitOnly: true}}, Route: Route{Method: []byte("GET"), Path: []byte("/sql")}}
	w.Try([]*Request{r}, w.now)
	testkit.Equal(t, "its admission", r.Decision.Reason, OK)
	w.Undo(r, w.now)
	d, _ := w.decide(buckets.Peek, key, "/sql", 0)
	testkit.Between(t, "the key's scale afterwards", d.Scale, 0.1, 0.4)
}

func TestOnlyChecksAndPeeksAreTraffic(t *testing.T) {
	inspect := func(w *scenario) {
		_, err := w.Inspect(Check{Key: []byte("k"), Policy: []byte("plan"), Cost: 1}, Route{}, w.now)
		testkit.OK(w.t, err)
	}
	for name, c := range map[string]struct {
		send func(*scenario)
		rate float64
	}{
		"a check":            {func(w *scenario) { w.decide(buckets.Take, "k", "", 1) }, 1000},
		"a peek":             {func(w *scenario) { w.decide(buckets.Peek, "k", "", 1) }, 1000},
		"a peek with cost 0": {func(w *scenario) { w.decide(buckets.Peek, "k", "", 0) }, 0},
		"a charge":           {func(w *scenario) { w.decide(buckets.Overdraw, "k", "", 1) }, 0},
		"an inspection":      {inspect, 0},
	} {
		w := newScenario(t, plan(signals["cpu"], `rate = "500/s"`), newPool(1, 0))
		w.run(5*time.Second, stream{1000, func() { c.send(w) }})
		v := w.loop.View()
		testkit.Between(t, name+" each millisecond", v.Admitted+v.Limited+v.Shed, 0.99*c.rate, 1.01*c.rate)
	}
}

func TestACheckDuringACutAllocatesNothing(t *testing.T) {
	w, key := cutScenario(t)
	r := &Request{Checks: []Check{{Key: []byte(key), Policy: []byte("plan"), Cost: 1}}, Route: Route{Method: []byte("GET"), Path: []byte("/sql")}}
	answers := tally{}
	testkit.Equal(t, "allocations in 100 checks", testing.AllocsPerRun(10, func() {
		for range 100 {
			w.now = w.now.Add(time.Millisecond)
			d, _ := w.Decide(r, w.now)
			answers[d.Reason]++
		}
	}), 0)
	testkit.Between(t, "the share allowed", answers.served(), 0.001, 0.5)
}

func TestPeeksAreShedWhenTheWorkIsChargedAfterwards(t *testing.T) {
	for name, signal := range signals {
		t.Run(name, func(t *testing.T) {
			w := newScenario(t, plan(signal, `rate = "10000/s"`), newPool(5, 50*time.Millisecond))
			peeks, longest := tally{}, time.Duration(0)
			send := func() {
				key := w.anyOf(50)
				d, _ := w.decide(buckets.Peek, key, "", 1)
				if peeks[d.Reason]++; d.Reason.Allows() {
					w.serve(w.main, controller.Tag{}, func() { w.decide(buckets.Overdraw, key, "", 1) })
				}
				longest = max(longest, w.wait(w.main))
			}
			w.run(10*time.Second, stream{40, send})
			w.run(30*time.Second, stream{300, send})
			peeks, longest = tally{}, 0
			w.run(30*time.Second, stream{300, send})
			testkit.Between(t, "allowed a second, of a capacity of 100", float64(peeks[OK])/30, 50, 105)
			testkit.Between(t, "the longest wait", longest, 0, 2*time.Second)
		})
	}
}

// Each of these has a cost that no limit could hold.
func TestAnAbsurdCostMovesNoBudget(t *testing.T) {
	const cost = 2_000_000_000
	undone := func(w *scenario) { // as for Envoy's hits_addend, where denials are counted
		r := &Request{Checks: []Check{{Key: []byte("k"), Policy: []byte("plan"), Cost: cost, AdmitOnly: true}}}
		w.Try([]*Request{r}, w.now)
		w.Undo(r, w.now)
	}
	for name, send := range map[string]func(*scenario){
		"a check":                     func(w *scenario) { w.decide(buckets.Take, "k", "", cost) },
		"a charge":                    func(w *scenario) { w.decide(buckets.Overdraw, "k", "", cost) },
		"an admission that is undone": undone,
	} {
		t.Run(name, func(t *testing.T) {
			w := newScenario(t, plan(signals["cpu"], `rate = "20/s"`), newPool(5, 50*time.Millisecond))
			answers, budget, offered := tally{}, 0.0, 0.0
			usual := func() { answers[w.request(w.anyOf(50), "", w.main).Reason]++ }
			w.run(10*time.Second, stream{40, usual})
			w.run(20*time.Second, stream{300, usual})
			answers = tally{}
			for range 20 {
				send(w)
				w.run(time.Second, stream{300, usual}, stream{20, func() {
					v := w.loop.View()
					budget, offered = max(budget, v.Budget), max(offered, v.Admitted+v.Limited+v.Shed)
				}})
			}
			testkit.Between(t, "the greatest budget, for a capacity of 100", budget, 50, 130)
			testkit.Between(t, "the greatest demand", offered, 250, 450)
			testkit.Between(t, "admitted a second", float64(answers[OK])/20, 50, 100)
		})
	}
}
