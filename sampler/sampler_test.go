package sampler

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func spec(kind controller.Kind, source Source) Spec {
	return Spec{Signal: controller.Signal{Name: kind.String(), Kind: kind, Threshold: 0.1, Percentile: 95}, Source: source}
}

func start(t *testing.T, specs ...Spec) *Sampler {
	s := New(specs, 50*time.Millisecond, testkit.Quiet)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	t.Cleanup(func() { stop(); running.Wait() })
	return s
}

// reads waits for a reading between low and high.
func reads(t *testing.T, s *Sampler, spec Spec, low, high float64) {
	t.Helper()
	testkit.Eventually(t, fmt.Sprintf("%s reads %g to %g", spec.Name, low, high), func() bool {
		value, ok := s.Read()[spec.Name].Value(spec.Signal)
		return ok && low <= value && value <= high
	})
}

func failsWith(t *testing.T, s *Sampler, spec Spec, cause string) {
	t.Helper()
	testkit.Eventually(t, spec.Name+" fails with "+cause, func() bool { return strings.Contains(s.Faults()[spec.Name], cause) })
}

func TestThisMachineCanBeRead(t *testing.T) {
	sources := []Source{Host}
	if runtime.GOOS == "linux" {
		sources = append(sources, Cgroup)
	}
	testkit.Run(t, nil, "sh", "-c", "while :; do :; done")
	for _, source := range sources {
		cpu, memory := spec(controller.CPU, source), spec(controller.Memory, source)
		s := start(t, cpu, memory)
		reads(t, s, cpu, 1e-4, 1)
		reads(t, s, memory, 1e-6, 0.999)
	}
}

func TestAProcessIsFollowedAcrossARestart(t *testing.T) {
	dir, name := t.TempDir(), fmt.Sprint("spin", os.Getpid())
	shell, err := exec.LookPath("sh")
	testkit.OK(t, err)
	testkit.OK(t, os.Symlink(shell, filepath.Join(dir, name)))
	cpu, memory := spec(controller.CPU, Process), spec(controller.Memory, Process)
	cpu.Command, cpu.Cores = name, 1
	memory.PIDFile, memory.Bytes = filepath.Join(dir, "pid"), 100<<20
	s := start(t, cpu, memory)
	for range 2 {
		p := testkit.Run(t, nil, filepath.Join(dir, name), "-c", "while :; do :; done")
		testkit.OK(t, os.WriteFile(memory.PIDFile, []byte(strconv.Itoa(p.PID())+"\n"), 0o600))
		reads(t, s, cpu, 0.05, 1)
		reads(t, s, memory, 0.001, 0.5)
		p.Kill()
		failsWith(t, s, cpu, "no process is named")
		failsWith(t, s, memory, "is not running")
		s.Read()
	}
}

func TestProbes(t *testing.T) {
	var mode atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch mode.Load() {
		case 1:
			w.WriteHeader(http.StatusServiceUnavailable)
		case 2:
			<-r.Context().Done()
		}
	}))
	latency, failures := spec(controller.Latency, Probe), spec(controller.Errors, Probe)
	latency.URL, latency.Timeout = server.URL+"?token=secret", time.Second
	failures.URL, failures.Timeout = latency.URL, time.Second
	s := start(t, latency, failures)
	reads(t, s, latency, 0, 0.1)
	reads(t, s, failures, 0, 0)
	mode.Store(1)
	reads(t, s, failures, 1, 1)
	mode.Store(2)
	reads(t, s, latency, 1, 60) // a timeout is slow

	server.Close()
	failsWith(t, s, latency, "refused")
	testkit.Equal(t, "the fault quotes the URL", strings.Contains(s.Faults()[latency.Name], "secret"), false)
	testkit.Eventually(t, "a refusal gives no latency", func() bool {
		time.Sleep(200 * time.Millisecond)
		return s.Read()[latency.Name].Weight == 0
	})
}

func TestAHangingProbeDelaysNoOtherSource(t *testing.T) {
	var hanging atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		hanging.Store(true)
		<-r.Context().Done()
	}))
	t.Cleanup(server.Close)
	latency, memory := spec(controller.Latency, Probe), spec(controller.Memory, Host)
	latency.URL, latency.Timeout = server.URL, time.Hour
	s := start(t, latency, memory)
	testkit.Eventually(t, "the probe hangs", hanging.Load)
	for range 3 { // the first readings may be older than the probe
		reads(t, s, memory, 0, 1)
	}
}

func TestAWaitingProbeShowsBeforeItReturns(t *testing.T) {
	p := newProber(spec(controller.Latency, Probe))
	p.waiting = []time.Time{time.Now().Add(-3 * time.Second)}
	value, _ := p.withWaiting(controller.Reading{}).Value(p.spec.Signal)
	testkit.Between(t, "latency", value, 3, 600)
}

func TestReports(t *testing.T) {
	cpu, latency, failures := spec(controller.CPU, Reports), spec(controller.Latency, Reports), spec(controller.Errors, Reports)
	s, now := New([]Spec{cpu, latency, failures}, time.Second, testkit.Quiet), time.Now()
	value := func(readings map[string]controller.Reading, spec Spec) float64 {
		if v, ok := readings[spec.Name].Value(spec.Signal); ok {
			return v
		}
		return -1
	}
	for range 9 {
		s.Report(Report{Instance: "chatty", CPU: new(0.25), Latencies: []float64{0.01}}, now)
	}
	s.Report(Report{Instance: "quiet", CPU: new(0.75), Latencies: []float64{2}, Errors: 1}, now)
	readings := s.Read()
	testkit.Equal(t, "CPU, each instance counted once", value(readings, cpu), 0.5)
	testkit.Equal(t, "errors", value(readings, failures), 0.1)
	testkit.Between(t, "p95", value(readings, latency), 1.96, 2.04)
	testkit.Equal(t, "CPU without a new report", value(s.Read(), cpu), -1)

	s.Report(Report{Instance: "chatty", CPU: new(0.25)}, now.Add(time.Minute))
	readings = s.Read()
	testkit.Equal(t, "CPU once an instance has gone", value(readings, cpu), 0.25)
	testkit.Equal(t, "errors without any requests", value(readings, failures), -1)

	for i := range 20_000 {
		s.Report(Report{Instance: strconv.Itoa(i), CPU: new(0.5), Latencies: []float64{float64(i*i) * 1e-5, 1e300, 0}}, now)
	}
	testkit.Equal(t, "instances kept", len(s.levels[cpu.Name]), maxInstances)
	testkit.Between(t, "latency buckets kept", len(s.Read()[latency.Name].Latencies), 100, 1100)
}
