package engine

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestAHalfWrittenConfigIsNotAppliedEvenIfItIsValid(t *testing.T) {
	const first, second = "policies.a.limits = [{ rate = '1/s' }]\n", "policies.b.limits = [{ rate = '1/s' }]\n"
	src := Source{Path: filepath.Join(t.TempDir(), "config.toml"), Content: []byte(first + second)}
	synctest.Test(t, func(t *testing.T) {
		testkit.OK(t, os.WriteFile(src.Path, src.Content, 0o600))
		cfg, err := config.Parse(src.Path, src.Content, src.Overrides)
		testkit.OK(t, err)
		e, err := Start(cfg, Options{Log: testkit.Quiet, Level: new(slog.LevelVar)})
		testkit.OK(t, err)
		defer e.Stop()
		go e.Watch(t.Context(), src, nil)
		policiesAfter := func(text string, wait time.Duration) int {
			synctest.Wait()
			testkit.OK(t, os.WriteFile(src.Path, []byte(text), 0o600))
			time.Sleep(wait)
			return len(e.Config().Policies)
		}
		testkit.Equal(t, "policies during a stall", policiesAfter(first, truncationWait-time.Second), 2)
		testkit.Equal(t, "once the write has finished", policiesAfter(first+second, time.Minute), 2)
		testkit.Equal(t, "once it has stayed short", policiesAfter(first, truncationWait+time.Second), 1)
		testkit.Equal(t, "after an addition", policiesAfter(first+second, time.Second), 2)
	})
}
