package testbed

import (
	"context"
	"encoding/json"
	"net/http"
)

// Status is a client's reading of /status. It is declared apart from the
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

// Status returns the daemon's /status.
func (d *Daemon) Status(ctx context.Context) (s Status, err error) {
	r, err := d.Do(ctx, http.MethodGet, "/status", "")
	if err == nil {
		err = json.Unmarshal([]byte(r.Body), &s)
	}
	return s, err
}
