package sampler

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/shirou/gopsutil/v3/process"

	"github.com/adaptived/adaptived/controller"
)

// rescanEvery is how soon a restarted process, or a new worker, is found.
const rescanEvery = time.Second

// processes measures all the processes with one name, or the process in a pid file.
type processes struct {
	spec    Spec
	found   []*process.Process
	scanned time.Time

	cpu            map[int32]float64 // seconds used, at the last measurement
	cpuAt          time.Time
	meter          busyMeter
	used, capacity float64 // core-seconds so far

	memory    float64   // bytes, at the last measurement
	memoryDue time.Time // when to measure again
}

func processGauge(spec Spec) gauge {
	p := &processes{spec: spec}
	return func(ctx context.Context) (float64, error) {
		if err := p.scan(ctx); err != nil {
			return 0, err
		}
		if spec.Kind == controller.Memory {
			return p.memoryShare(ctx)
		}
		return p.cpuShare(ctx)
	}
}

func (p *processes) scan(ctx context.Context) error {
	if p.spec.PIDFile != "" {
		text, err := os.ReadFile(p.spec.PIDFile)
		if err != nil {
			return err
		}
		first, _, _ := strings.Cut(string(text), "\n")
		pid, err := strconv.ParseInt(strings.TrimSpace(first), 10, 32)
		if err != nil {
			return fmt.Errorf("%s does not hold a process id", p.spec.PIDFile)
		}
		p.found = []*process.Process{{Pid: int32(pid)}}
		return nil
	}
	if time.Since(p.scanned) < rescanEvery {
		return nil
	}
	pids, err := process.PidsWithContext(ctx)
	if err != nil {
		return err
	}
	p.found, p.scanned = nil, time.Now()
	for _, pid := range pids {
		candidate := &process.Process{Pid: pid}
		if name, err := candidate.NameWithContext(ctx); err == nil && name == p.spec.Command {
			p.found = append(p.found, candidate)
		}
	}
	return nil
}

func (p *processes) notRunning() error {
	if p.spec.PIDFile != "" {
		return fmt.Errorf("the process in %s is not running", p.spec.PIDFile)
	}
	return fmt.Errorf("no process is named %q", p.spec.Command)
}

// cpuShare counts only the processes that the previous measurement saw too, so that a restart does not
// look like a spike.
func (p *processes) cpuShare(ctx context.Context) (float64, error) {
	last, lastAt := p.cpu, p.cpuAt
	p.cpu, p.cpuAt = map[int32]float64{}, time.Now()
	used, compared := 0.0, false
	for _, proc := range p.found {
		times, err := proc.TimesWithContext(ctx)
		if err != nil {
			continue
		}
		p.cpu[proc.Pid] = times.User + times.System
		if before, ok := last[proc.Pid]; ok && p.cpu[proc.Pid] >= before {
			used, compared = used+p.cpu[proc.Pid]-before, true
		}
	}
	switch {
	case len(p.cpu) == 0:
		return 0, p.notRunning()
	case !compared:
		return 0, errNotYet
	}
	cores, err := p.spec.Cores, error(nil)
	if cores == 0 {
		cores, err = hostCores(ctx)
	}
	if err != nil {
		return 0, err
	}
	p.used, p.capacity = p.used+used, p.capacity+cores*p.cpuAt.Sub(lastAt).Seconds()
	return p.meter.share(p.used, p.capacity)
}

// Measuring memory slows a process down: the kernel walks its pages, and blocks its page faults meanwhile.
// So a measurement is reused for memoryPause times as long as it took, up to rescanEvery.
const memoryPause = 50

func (p *processes) memoryShare(ctx context.Context) (float64, error) {
	if start := time.Now(); !start.Before(p.memoryDue) {
		var err error
		if p.memory, err = p.resident(ctx); err != nil {
			return 0, err
		}
		p.memoryDue = start.Add(min(memoryPause*time.Since(start), rescanEvery))
	}
	if p.spec.Bytes > 0 {
		return p.memory / p.spec.Bytes, nil
	}
	_, total, err := hostBytes(ctx)
	return p.memory / total, err
}

// resident adds up the processes' memory. Forked workers share most of their pages. So if there are
// several processes, each counts only its share of a page (PSS), not the whole page (RSS).
func (p *processes) resident(ctx context.Context) (bytes float64, err error) {
	for _, proc := range p.found {
		if len(p.found) > 1 {
			kib, err := readPSS(proc.Pid)
			if errors.Is(err, os.ErrPermission) {
				return 0, fmt.Errorf(`the memory that the %q processes share can be read only by their user, or with CAP_SYS_PTRACE: run the daemon that way, or use source = "cgroup"`, p.spec.Command)
			}
			bytes += kib * 1024
			if err == nil {
				continue
			}
		}
		if info, err := proc.MemoryInfoWithContext(ctx); err == nil {
			bytes += float64(info.RSS)
		}
	}
	if bytes == 0 {
		return 0, p.notRunning()
	}
	return bytes, nil
}

// readPSS returns a process's proportional set size in KiB. Only Linux reports it.
func readPSS(pid int32) (float64, error) {
	return statField(fmt.Sprint("/proc/", pid), "smaps_rollup", "Pss:")
}
