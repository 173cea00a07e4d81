package sampler

import (
	"context"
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

// processes follows all the processes with one name, or the one in a pid file.
type processes struct {
	spec    Spec
	found   []*process.Process
	scanned time.Time

	cpu   map[int32]float64 // seconds used, at the last measurement
	cpuAt time.Time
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

func (p *processes) gone() error {
	if p.spec.PIDFile != "" {
		return fmt.Errorf("the process in %s is not running", p.spec.PIDFile)
	}
	return fmt.Errorf("no process is named %q", p.spec.Command)
}

// cpuShare counts only processes seen twice, so a restart is not a spike.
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
		return 0, p.gone()
	case !compared:
		return 0, errNotYet
	}
	cores, err := p.spec.Cores, error(nil)
	if cores == 0 {
		cores, err = hostCores(ctx)
	}
	return min(1, used/cores/p.cpuAt.Sub(lastAt).Seconds()), err
}

func (p *processes) memoryShare(ctx context.Context) (float64, error) {
	var resident float64
	for _, proc := range p.found {
		if info, err := proc.MemoryInfoWithContext(ctx); err == nil {
			resident += float64(info.RSS)
		}
	}
	if resident == 0 {
		return 0, p.gone()
	}
	if p.spec.Bytes > 0 {
		return resident / p.spec.Bytes, nil
	}
	_, total, err := hostBytes(ctx)
	return resident / total, err
}
