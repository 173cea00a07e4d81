package sampler

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/adaptived/adaptived/controller"
)

const (
	maxWaitingProbes = 32
	maxProbeBody     = 1 << 20
)

// A prober sends one GET in each interval. It does not wait for earlier probes, because readings matter
// most when the service is slow.
type prober struct {
	spec   Spec
	client *http.Client

	mu      sync.Mutex
	waiting []time.Time // when each unanswered probe began; an answer also removes all older probes
}

func newProber(spec Spec) *prober { return &prober{spec: spec, client: newClient(spec.Timeout)} }

// newClient returns a client that uses no proxy and follows no redirect. Each request opens a new
// connection. A reused connection would skip the accept queue, which is where requests wait when a
// single-threaded or pre-fork server is overloaded.
func newClient(timeout time.Duration) *http.Client {
	return &http.Client{
		Timeout:       timeout,
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

func (p *prober) run(ctx context.Context, s *Sampler) {
	var probes sync.WaitGroup
	defer probes.Wait()
	slots := make(chan struct{}, maxWaitingProbes)
	ticker := time.NewTicker(s.interval)
	defer ticker.Stop()
	for {
		select {
		case slots <- struct{}{}:
			probes.Go(func() {
				p.probe(ctx, s)
				<-slots
			})
		default:
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

func (p *prober) probe(ctx context.Context, s *Sampler) {
	p.mu.Lock()
	start := time.Now()
	p.waiting = append(p.waiting, start)
	p.mu.Unlock()

	status, err := p.get(ctx)
	took := time.Since(start)

	p.mu.Lock()
	p.waiting = slices.DeleteFunc(p.waiting, func(t time.Time) bool { return !t.After(start) })
	p.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	if err == nil && status >= http.StatusMultipleChoices {
		err = fmt.Errorf("the probe was answered %d %s, not 2xx", status, http.StatusText(status))
		if status < http.StatusInternalServerError {
			// A 3xx or 4xx answer has not reached the work that the probe is meant to time.
			s.setFault(p.spec, err)
			return
		}
	}
	s.setFault(p.spec, withoutURL(err))
	failed := 0.0
	if err != nil {
		failed = 1
	}
	switch {
	case p.spec.Kind == controller.Errors:
		s.record(p.spec, func(r *controller.Reading) { r.AddErrors(failed, 1) })
	case err == nil || took.Seconds() > p.spec.Threshold: // a quick refusal says nothing about latency
		s.record(p.spec, func(r *controller.Reading) {
			r.AddLevel(took.Seconds())
			r.Failed += failed
		})
	}
}

func (p *prober) get(ctx context.Context) (status int, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, p.spec.URL, nil)
	if err != nil {
		return 0, err
	}
	req.Header.Set("User-Agent", "adaptived-probe")
	resp, err := p.client.Do(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, io.LimitReader(resp.Body, maxProbeBody))
	return resp.StatusCode, err
}

// withWaiting accounts for the oldest unanswered probe. If that probe has waited longer than both the
// threshold and every latency in r, its age becomes the reading. So an overload shows before the probe
// returns.
func (p *prober) withWaiting(r controller.Reading) controller.Reading {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.spec.Kind != controller.Latency || len(p.waiting) == 0 {
		return r
	}
	if age := time.Since(p.waiting[0]).Seconds(); age > max(p.spec.Threshold, r.Max) {
		r = controller.Reading{Failed: min(r.Failed, 1)}
		r.AddLevel(age)
	}
	return r
}

// withoutURL drops the URL from an error, as it may hold a secret.
func withoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}
