package main

// A rule is one clause of the law. To switch it off, the text in the file is replaced.
type rule struct{ name, file, text, off string }

var rules = []rule{
	{"overdue requests in a surge are evidence", "evidence.go", "r.floods(c) || r.clogs(c)", "r.clogs(c)"},
	{"requests that hold the workers in a stall are evidence", "evidence.go", "r.floods(c) || r.clogs(c)", "r.floods(c)"},
	{"lateness in a surge is evidence", "evidence.go", "|| surge && (", "|| false && surge && ("},
	{"two climbs are evidence", "evidence.go", "climbsNeeded = 2", "climbsNeeded = 1000"},
	{"one climb is not", "evidence.go", "climbsNeeded = 2", "climbsNeeded = 1"},
	{"a climb needs a growing backlog", "evidence.go", "&& backlog >= w.Backlog+math.Sqrt(w.Backlog)", "&& math.Sqrt(backlog) >= 0"},
	{"a climb expires", "evidence.go", "expired := w.Climbs > 0", "expired := w.Climbs < 0"},
	{"callers that give up are evidence", "evidence.go", "l.Abandoned > l.Ended/2", "false"},
	{"a surge must exceed a route's clumps", "evidence.go", "surgeRequests + surgeClumps*r.Clump", "surgeRequests"},
	{"a new route has no surge", "evidence.go", "known := r.State != New", "known := true || r.State != New"},
	{"the ceiling", "ceiling.go", "if r.State == New ||", "if c.dt > 0 ||"},
	{"a widespread wait brings every route into the cut", "cut.go", "|| q.Widespread)", "|| false)"},
	{"a route that is too fast leaves the cut", "cut.go", "return q.long(c) && r.SinceReport == 0", "return false && r.SinceReport == 0"},
	{"a cut lingers", "cut.go", "lingerRatio, maxLinger = 8,", "lingerRatio, maxLinger = 0,"},
	{"late requests show a standing queue", "cut.go", "|| t.late > c.allowedLate()*t.ended", ""},
	{"a flood may have a queue of its own", "gauge.go", "s.Count >= 2 &&", "false &&"},
	{"a route's cost is measured in a cut", "gauge.go", "if q.Probe == nil {", "if false {"},
	{"long jobs raise the goal", "gauge.go", "min(squares/", "min(0*squares/"},
	{"a route keeps its usual load", "level.go", "usualRoom = 1.3", "usualRoom = 0"},
	{"the spared routes' backlog is owed to them", "level.go", "return (rates.Admitted + rates.Shed - r.Throughput) *", "return 0 * rates.Shed *"},
	{"the level yields to a wait", "level.go", "if ownWait && q.Wait > q.Goal {", "if false {"},
	{"the level holds while a culprit drains", "level.go", "if t.blamed && q.long(c) && !ownWait {", "if false {"},
	{"routes slow down together", "allowance.go", "case k < 1 && q.long(c):", "case k < 1 && false:"},
	{"an idle service has room for clumps", "allowance.go", "; q.StandingFor == 0 {", "; false {"},
	{"a baseline that may be too low is probed", "probe.go", "routine || q.tooLow(c, t)", "routine"},
	{"a baseline that may be too high is probed", "probe.go", "return q.tooHigh(r.Route, c)", "return false"},
}
