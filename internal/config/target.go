package config

import (
	"errors"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

const maxCustomSignals = 16

// sources lists where each kind of signal can come from, the default first.
var sources = [...][]sampler.Source{
	controller.CPU:     {sampler.Host, sampler.Cgroup, sampler.Process, sampler.Reports, sampler.Prometheus},
	controller.Memory:  {sampler.Host, sampler.Cgroup, sampler.Process, sampler.Reports, sampler.Prometheus},
	controller.Latency: {sampler.Reports, sampler.Probe, sampler.Prometheus},
	controller.Errors:  {sampler.Reports, sampler.Probe, sampler.Prometheus},
	controller.Custom:  {sampler.Prometheus},
}

func readTarget(name string, t *table) Target {
	target := Target{Target: controller.Target{
		Name:      name,
		Interval:  read(t, "interval", 250*time.Millisecond, DurationIn(50*time.Millisecond, 10*time.Second)),
		MinScale:  read(t, "min_scale", 0.1, scaleIn(0.001, 1)),
		MaxScale:  read(t, "max_scale", 1, scaleIn(1, 100)),
		MinBudget: read(t, "min_budget", 1, numberIn(0.01, 1e12)),
		Observe:   read(t, "mode", "enforce", oneOf("enforce", "observe")) == "observe",
	}}
	add := func(spec sampler.Spec) {
		target.Specs, target.Signals = append(target.Specs, spec), append(target.Signals, spec.Signal)
	}
	var builtIn []string
	for kind := range controller.Custom {
		builtIn = append(builtIn, kind.String())
		if t.has(kind.String()) {
			add(readSignal(kind.String(), kind, t.table(kind.String())))
		}
	}
	custom := t.table("custom")
	for name, signal := range custom.named() {
		if _, err := oneOf(builtIn...)(name); err == nil {
			custom.faultf(name, "is a built-in signal: set %s.%s, or choose another name", t.path, name)
		}
		add(readSignal(name, controller.Custom, signal))
	}
	if len(custom.keys) > maxCustomSignals {
		custom.faultf("", "has more than %d signals: combine some in one query", maxCustomSignals)
	}
	return target
}

func readSignal(name string, kind controller.Kind, t *table) sampler.Spec {
	spec := sampler.Spec{
		Signal: controller.Signal{Name: name, Kind: kind, Threshold: readThreshold(kind, t)},
		Source: read(t, "source", sources[kind][0], oneOf(sources[kind]...)),
	}
	spec.KeepCuts = read(t, "if_cuts_fail", "undo", oneOf("undo", "keep")) == "keep"
	switch spec.Source {
	case sampler.Host:
	case sampler.Reports:
		if kind == controller.Latency {
			spec.Percentile = read(t, "percentile", 95, parsePercentile)
		}
	case sampler.Cgroup:
		spec.Path = read(t, "path", "", trimmed)
	case sampler.Process:
		readProcess(&spec, t)
	case sampler.Probe:
		spec.URL = t.required("url", `"http://host:port/health"`, parseHTTP)
		slow := time.Duration(0)
		if kind == controller.Latency {
			slow = time.Duration(spec.Threshold * float64(time.Second))
		}
		spec.Timeout = read(t, "timeout", max(5*time.Second, 4*slow), DurationIn(time.Millisecond, time.Hour))
		if spec.Timeout <= slow {
			t.faultf("timeout", "must be longer than the threshold, or no probe could ever count as slow")
		}
	case sampler.Prometheus:
		spec.URL = t.required("url", `"http://prometheus:9090"`, parseHTTP)
		spec.Query = t.required("query", `"a PromQL expression"`, notEmpty)
		spec.Timeout = read(t, "timeout", 2*time.Second, DurationIn(time.Millisecond, time.Minute))
		spec.Lag = read(t, "lag", 15*time.Second, DurationIn(0, 5*time.Minute))
		spec.Token, spec.TokenFile = read(t, "token", "", noPlaceholder(parseToken, "token_file")), t.rotatedSecret("token_file")
		if spec.Token != "" && spec.TokenFile != "" {
			t.faultf("token_file", "is set beside token: remove one of them")
		}
	}
	for _, key := range []string{"percentile", "path", "name", "pid_file", "cores", "limit", "url", "query", "timeout", "lag", "token", "token_file"} {
		if unread := !slices.Contains(t.known, key); unread && t.fields[key] != nil {
			t.get(key) // so that it is not reported as unknown too
			t.faultf(key, "has no meaning for %s from source = %q: remove it, or change the source", kind, spec.Source)
		}
	}
	return spec
}

func readThreshold(kind controller.Kind, t *table) float64 {
	if !t.has("threshold") {
		t.faultf("", "needs a threshold, such as threshold = %s", [...]string{"80", "90", `"200ms"`, "10", "1000"}[kind])
	}
	switch kind {
	case controller.Latency:
		return read(t, "threshold", 0, DurationIn(100*time.Microsecond, 10*time.Minute)).Seconds()
	case controller.Errors:
		return read(t, "threshold", 0, percentFrom(1)) / 100
	case controller.Custom:
		return read(t, "threshold", 0, numberIn(1e-9, 1e15))
	default:
		return read(t, "threshold", 0, percentFrom(1.001)) / 100
	}
}

func parsePercentile(text string) (float64, error) {
	return percentFrom(1.001)(strings.TrimPrefix(tidy(text), "p"))
}

func readProcess(spec *sampler.Spec, t *table) {
	spec.Command, spec.PIDFile = read(t, "name", "", trimmed), read(t, "pid_file", "", t.resolve)
	if (spec.Command == "") == (spec.PIDFile == "") {
		t.faultf("", `needs either name = "…" or pid_file = "…"`)
	}
	if spec.Kind == controller.CPU {
		spec.Cores = read(t, "cores", 0, numberIn(0.01, 100_000))
	} else {
		spec.Bytes = read(t, "limit", 0, parseBytes)
	}
}

// parseHTTP does not repeat the URL, which may hold a password.
func parseHTTP(text string) (string, error) {
	text = strings.TrimSpace(text)
	if u, err := url.Parse(text); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", errors.New("must be a URL that starts with http:// or https://")
	}
	return text, nil
}

func notEmpty(text string) (string, error) {
	if strings.TrimSpace(text) == "" {
		return "", errors.New("is empty: fill it in, or remove it")
	}
	return text, nil
}
