package testbed

import (
	"context"
	"encoding/json"
	"net/http"
)

// Status is /status as a client decodes it. It is declared apart from the
// daemon's own type, so that renaming a field there breaks the tests.
type Status struct {
	Store struct {
		Source    string `json:"source"`
		Instances int    `json:"instances"`
		Outages   []struct {
			Node  string `json:"node"`
			Cause string `json:"cause"`
		} `json:"outages"`
		Refusals []struct {
			Job   string `json:"job"`
			Cause string `json:"cause"`
		} `json:"refusals"`
	} `json:"store"`
	Config struct {
		Error        string   `json:"error"`
		NeedsRestart []string `json:"needs_restart"`
	} `json:"config"`
	Targets []struct {
		Phase   string   `json:"phase"`
		Mode    string   `json:"mode"`
		Summary string   `json:"summary"`
		Budget  *float64 `json:"budget"`
		Routes  []Route  `json:"routes"`
		Signals []struct {
			Name      string   `json:"name"`
			Value     *float64 `json:"value"`
			Usual     *float64 `json:"usual"`
			Suggested *float64 `json:"suggested_threshold"`
			Stale     bool     `json:"stale"`
			Error     string   `json:"error"`
		} `json:"signals"`
		Changes []struct {
			Signal  string `json:"signal"`
			Message string `json:"message"`
		} `json:"changes"`
	} `json:"targets"`
	Policies []struct {
		Name   string `json:"name"`
		Limits []struct {
			Count      float64 `json:"count"`
			Configured float64 `json:"configured_count"`
		} `json:"limits"`
	} `json:"policies"`
}

// A Route is one of a target's routes in /status.
type Route struct {
	ID       string   `json:"id"`
	Name     string   `json:"name"`
	State    string   `json:"state"`
	Cut      bool     `json:"cut"`
	InFlight float64  `json:"in_flight"`
	Limit    *float64 `json:"limit"`
	Latency  float64  `json:"latency"`
	Baseline float64  `json:"baseline"`
	Admitted float64  `json:"admitted"`
	Shed     float64  `json:"shed"`
}

// Status returns the daemon's /status. Headers are names and values in turn.
func (d *Daemon) Status(ctx context.Context, headers ...string) (s Status, err error) {
	r, err := d.Do(ctx, http.MethodGet, "/status", "", headers...)
	if err == nil {
		err = json.Unmarshal([]byte(r.Body), &s)
	}
	return s, err
}
