package engine

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/adaptived/adaptived/internal/config"
)

// ReloadStatus is the outcome of the latest reload.
type ReloadStatus struct {
	OK           bool      `json:"last_reload_successful"`
	At           time.Time `json:"last_reload_at"`
	Error        string    `json:"error,omitempty"`
	NeedsRestart []string  `json:"needs_restart"`
}

// LastReload returns the outcome of the latest reload.
func (e *Engine) LastReload() ReloadStatus { return *e.reload.Load() }

// A Source is a config file, and the content that is in force.
type Source struct {
	Path      string
	Content   []byte
	Overrides config.Overrides
}

const (
	// The file is polled rather than watched. Reading it by its path detects a write, a rename or a swap
	// of symlinks, on any file system.
	pollEvery = 200 * time.Millisecond
	// A file that has become a prefix of its old content may be a write in place that has
	// stalled. It is loaded only after it has stayed unchanged for truncationWait.
	truncationWait = 5 * time.Second
	// A large file, such as one with long lists, is read again only when its size or time changes.
	largeFile        = 256 << 10
	coarsestFileTime = 2 * time.Second
)

// Watch reloads the config until ctx ends. It reloads when the config file, or a file that the config
// names, has changed and then stayed the same for one poll. A SIGHUP on hangups reloads at once.
func (e *Engine) Watch(ctx context.Context, src Source, hangups <-chan os.Signal) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	tried := takeSnapshot(src.Path, snapshot{})
	tried.content, tried.namedFiles, tried.err, tried.cacheable = src.Content, e.Config().Watched, nil, false
	inForce, seen, seenSince := tried, tried, time.Now()
	for {
		forced := false
		select {
		case <-ctx.Done():
			return
		case <-hangups:
			forced = true
		case <-ticker.C:
		}
		if forced {
			seen.cacheable = false
		}
		now := takeSnapshot(src.Path, seen)
		now.namedFiles = tried.namedFiles.Again()
		unchanged := now.same(seen)
		if !unchanged {
			seenSince = time.Now()
		}
		seen = now
		if !forced && (!unchanged || now.same(tried)) {
			continue
		}
		cfg, err := now.parse(src)
		if err == nil && !forced && now.truncates(inForce) && time.Since(seenSince) < truncationWait {
			continue
		}
		// The files that an invalid config names are watched too, because the error may be in one of them.
		if faults, ok := errors.AsType[*config.Faults](err); ok && faults.Watched != nil {
			now.namedFiles = *faults.Watched
		} else if err == nil {
			now.namedFiles = cfg.Watched
		}
		tried = now
		if e.finishReload(cfg, err) {
			inForce = now
		}
	}
}

// A snapshot is a config file, and the files that it names, at one moment.
type snapshot struct {
	content    []byte
	info       os.FileInfo
	err        error
	namedFiles config.Watched
	cacheable  bool // the file is large, and old enough that any write will change its ModTime
}

// takeSnapshot reads the config file. The path is "" if the built-in defaults are in use.
func takeSnapshot(path string, last snapshot) (s snapshot) {
	if path == "" {
		return s
	}
	s.info, s.err = os.Stat(path)
	if s.err != nil {
		return s
	}
	if last.cacheable && os.SameFile(s.info, last.info) && s.info.Size() == last.info.Size() && s.info.ModTime().Equal(last.info.ModTime()) {
		s.content = last.content
	} else {
		s.content, s.err = config.ReadFile(path)
	}
	s.cacheable = s.err == nil && s.info.Size() > largeFile && time.Since(s.info.ModTime()) > coarsestFileTime
	return s
}

func (s snapshot) same(o snapshot) bool {
	return (s.err == nil) == (o.err == nil) && bytes.Equal(s.content, o.content) && s.namedFiles.Equal(o.namedFiles)
}

// truncates reports whether a file has been cut short since o, as by a write that has not finished.
func (s snapshot) truncates(o snapshot) bool {
	return s.namedFiles.Truncates(o.namedFiles) || os.SameFile(s.info, o.info) && len(s.content) < len(o.content) && bytes.HasPrefix(o.content, s.content)
}

func (s snapshot) parse(src Source) (*config.Config, error) {
	switch {
	case s.err != nil:
		return nil, s.err
	case src.Path != "" && config.IsBlank(s.content):
		return nil, errors.New(src.Path + " is empty")
	}
	return config.Parse(src.Path, s.content, src.Overrides)
}

// finishReload puts cfg in force unless err is set, and records the outcome.
func (e *Engine) finishReload(cfg *config.Config, err error) (ok bool) {
	status := e.LastReload()
	status.At, status.Error = time.Now(), ""
	if err == nil {
		err = e.reconfigure(cfg)
	}
	status.OK = err == nil
	if status.OK {
		status.NeedsRestart = append([]string{}, e.initial.NeedsRestart(cfg)...)
		e.opts.Log.Info("config reloaded", "policies", len(cfg.Policies), "targets", len(cfg.Targets))
		if len(status.NeedsRestart) > 0 {
			e.opts.Log.Warn("some changed settings need a restart", "settings", strings.Join(status.NeedsRestart, ", "))
		}
	} else {
		status.Error = withoutContent(err)
		e.opts.Log.Error("config not reloaded: the running one stays in force", "cause", err)
	}
	e.reload.Store(&status)
	return status.OK
}

func (e *Engine) reconfigure(cfg *config.Config) error {
	certificate, err := loadCertificate(cfg)
	if err != nil {
		return err
	}
	e.apply(cfg, cmp.Or(certificate, e.certificate())) // TLS stays on until a restart
	return nil
}

// withoutContent describes err without quoting the config. /status needs no token, and an
// error message can quote a secret that was put in the wrong place.
func withoutContent(err error) string {
	if faults, ok := errors.AsType[*config.Faults](err); ok {
		if faults.List[0].Line == 0 {
			return "a file that the environment names has an error: see the log"
		}
		return fmt.Sprintf("%s:%d has an error: see the log, or run adaptived validate", cmp.Or(faults.List[0].Path, faults.Path), faults.List[0].Line)
	}
	return err.Error()
}
