package sampler

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestEachProbeHasANewConnection(t *testing.T) {
	var connections, probes atomic.Int64
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { probes.Add(1) }))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.Start()
	t.Cleanup(server.Close)
	latency := spec(controller.Latency, Probe)
	latency.URL, latency.Timeout = server.URL, time.Minute
	start(t, latency)
	testkit.Eventually(t, "there have been ten probes", func() bool { return probes.Load() >= 10 })
	testkit.Between(t, "connections", connections.Load(), 10, 1000)
}

func TestARejectedProbeGivesNoLatency(t *testing.T) {
	for status, errorsRead := range map[int]bool{301: false, 401: false, 404: false, 429: false, 503: true} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(status)
		}))
		t.Cleanup(server.Close)
		latency, failures := spec(controller.Latency, Probe), spec(controller.Errors, Probe)
		latency.URL, latency.Timeout, latency.Threshold = server.URL, time.Hour, 600
		failures.URL, failures.Timeout = server.URL, time.Hour
		s := start(t, latency, failures)
		failsWith(t, s, latency, fmt.Sprint("answered ", status))
		failsWith(t, s, failures, fmt.Sprint("answered ", status))
		if errorsRead {
			reads(t, s, failures, 1, 1)
		} else {
			testkit.Equal(t, "readings of errors", s.Read()[failures.Name].Weight, 0)
		}
		testkit.Equal(t, "readings of latency", s.Read()[latency.Name].Weight, 0)
	}
}

// The test models threads that spend each period's quota in the first quarter of the period.
func TestAQuotaIsReadAccuratelyAtAnyInterval(t *testing.T) {
	const period, cores = 100 * time.Millisecond, 0.5
	for _, every := range []time.Duration{25, 50, 125, 500} {
		for _, demand := range []float64{0.6, 1} {
			var meter quotaMeter
			var sum, n float64
			began := time.Now()
			for i := range time.Duration(400) {
				at := i*every*time.Millisecond + rand.N(time.Millisecond)
				whole, part := float64(at/period), float64(at%period)/float64(period)
				c := cpuCount{used: (whole + min(4*part, 1)) * demand * cores * period.Seconds(), cores: cores, period: period, periods: whole}
				if demand == 1 {
					c.throttled = whole
				}
				value, err := meter.share(began.Add(at), c)
				if err != nil {
					continue
				}
				sum, n = sum+value, n+1
				if demand == 1 {
					testkit.Equal(t, fmt.Sprint("throttled, every ", every), value, 1)
				}
			}
			testkit.Between(t, fmt.Sprint("the mean, every ", every), sum/n, demand-0.03, demand+0.03)
		}
	}
}

func TestARealThrottledCgroupReadsFull(t *testing.T) {
	name := fmt.Sprint("adaptived-test-", os.Getpid())
	cpu := spec(controller.CPU, Cgroup)
	cpu.Path = name
	var joins string
	for _, controller := range []string{"cpu", "cpuacct"} {
		g, err := (&cgroupMounts{root: "/", path: name}).find(controller)
		if err == nil {
			err = os.MkdirAll(g.dir, 0o755)
			t.Cleanup(func() {
				testkit.OK(t, testbed.Until(context.Background(), func() bool { err := os.Remove(g.dir); return err == nil || os.IsNotExist(err) || os.IsPermission(err) }))
			})
		}
		if file, quota := "cpu.cfs_quota_us", "10000"; err == nil && controller == "cpu" {
			if g.v2 {
				file = "cpu.max"
			}
			err = os.WriteFile(filepath.Join(g.dir, file), []byte(quota), 0o600)
		}
		if err != nil {
			t.Skip("this user cannot make a cgroup with a quota:", err)
		}
		joins += fmt.Sprintf("echo $$ > %s/cgroup.procs; ", g.dir)
	}
	testkit.Run(t, nil, "sh", "-c", joins+"for i in 1 2 3 4; do timeout --foreground 120 sh -c 'while :; do :; done' & done; wait")
	s := start(t, cpu)
	testkit.Eventually(t, "a whole second reads full", func() bool {
		s.Read()
		time.Sleep(time.Second)
		value, _ := s.Read()[cpu.Name].Value(cpu.Signal)
		return value > 0.99
	})
}

func TestForkedWorkersShareTheirMemory(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux says how pages are shared")
	}
	dir, name := t.TempDir(), fmt.Sprint("fork", os.Getpid())
	shell, err := exec.LookPath("sh")
	testkit.OK(t, err)
	testkit.OK(t, os.Symlink(shell, filepath.Join(dir, name)))
	const fork = `big=$(head -c 30000000 /dev/zero | tr '\0' x); for i in 1 2 3 4; do (sleep 300; :) & done; echo forked; wait`
	p := testkit.Run(t, nil, filepath.Join(dir, name), "-c", fork)
	testkit.Eventually(t, "the workers are there", func() bool { return strings.Contains(p.Output(), "forked") })
	one, all := spec(controller.Memory, Process), spec(controller.Memory, Process)
	one.PIDFile, one.Bytes, all.Command, all.Bytes = filepath.Join(dir, "pid"), 1, name, 1
	testkit.OK(t, os.WriteFile(one.PIDFile, fmt.Append(nil, p.PID()), 0o600))
	master, err := processGauge(one)(t.Context())
	testkit.OK(t, err)
	five, err := processGauge(all)(t.Context())
	testkit.OK(t, err)
	testkit.Between(t, "the memory of five processes, relative to one", five/master, 0.9, 1.2)
}

func TestAnUnansweredRequestCountsAsALatencyOnlyAfterALongWait(t *testing.T) {
	latency, failures := spec(controller.Latency, Reports), spec(controller.Errors, Reports)
	s := New([]Spec{latency, failures}, time.Second, testkit.Quiet)
	s.Report(Report{Latencies: []float64{0.01}, Requests: 2, Unanswered: []Unanswered{{Waited: 0.001, Failed: true}, {Waited: 0.002}, {Waited: 5, Failed: true}, {Waited: 3}}}, time.Now())
	readings := s.Read()
	testkit.Equal(t, "requests with a latency", readings[latency.Name].Requests, 4)
	testkit.Equal(t, "unanswered requests among them", readings[latency.Name].Failed, 2)
	errors, _ := readings[failures.Name].Value(failures.Signal)
	testkit.Equal(t, "errors, without clients that left", errors, 0.5)
}
