package e2e

import (
	"encoding/xml"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/lab/chaos"
	"github.com/adaptived/adaptived/internal/lab/testbed"
	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// run returns what a program printed, and whether it exited with 0.
func run(t *testing.T, env []string, name string, args ...string) (output string, ok bool) {
	t.Helper()
	p := testkit.Run(t, env, name, args...)
	err := p.WaitFor(20 * time.Minute)
	return p.Output(), err == nil
}

func says(t *testing.T, wantOK bool, want string, args ...string) string {
	t.Helper()
	output, ok := run(t, nil, program, args...)
	testkit.Equal(t, fmt.Sprint(args, " succeeds"), ok, wantOK)
	contains(t, fmt.Sprint(args), output, want)
	return output
}

func configFile(t *testing.T, text string) string {
	return writeFile(t, filepath.Join(t.TempDir(), "c.toml"), text)
}

func TestCommandLine(t *testing.T) {
	t.Parallel()
	says(t, true, "commit", "version")
	says(t, true, "built-in defaults", "validate")
	says(t, true, "Policy enterprise", "validate", "--config", root+"config.toml")
	broken := configFile(t, "[redis]\ntimeout = 5\n[server]\nlistn = 1")
	contains(t, "the faults", says(t, false, "c.toml:2: redis.timeout", "validate", broken), "c.toml:4: server.listn")
	says(t, false, "c.toml:2", "--config", broken)
	says(t, false, "cannot read the config", "--config", "absent.toml")
	says(t, false, "--listen", "--listen", "8080")
	says(t, false, "validate", "validat")

	file := configFile(t, "server.listen = '127.0.0.1:1'")
	output, _ := run(t, []string{"ADAPTIVED_CONFIG=" + file, "ADAPTIVED_LISTEN=127.0.0.1:2"}, program, "validate")
	contains(t, "the environment beating the file", output, "127.0.0.1:2")
	d := start(t, "", "ADAPTIVED_LISTEN=192.0.2.1:2") // the flag beats the environment
	says(t, false, "choose another address", "--listen", strings.TrimPrefix(d.URL, "http://"))
	lacks(t, "the log", d.Output(), "WARN")
}

func TestAnEmptyConfigIsWarnedOf(t *testing.T) {
	t.Parallel()
	const warning = "is empty, as after a failed export, so only the built-in default policy applies, and no token is needed"
	for _, text := range []string{"", " \n", "\ufeff\r\n", "\xff\xfe"} {
		says(t, true, warning, "validate", configFile(t, text))
	}
	start(t, "\n").awaitLog(warning)
	lacks(t, "the output without a file", says(t, true, "built-in defaults", "validate"), "Warning")
}

func TestSimulate(t *testing.T) {
	t.Parallel()
	plot := filepath.Join(t.TempDir(), "plot.svg")
	output := says(t, true, "light keys served", "simulate", "--config", root+"config.toml", "--capacity", "50", "--scenario", "heavy,priority", "--svg", plot)
	for _, want := range []string{"adaptived", "AIMD", "fixed limits", "halved", "high priority served"} {
		contains(t, "the output", output, want)
	}
	var svg struct {
		Lines []struct{} `xml:"g>polyline"`
	}
	testkit.OK(t, xml.Unmarshal([]byte(readFile(t, plot)), &svg))
	testkit.Equal(t, "lines in the plot", len(svg.Lines), 16)
	says(t, false, "no policy has a target", "simulate")
	says(t, false, `did you mean "crowd"?`, "simulate", "--config", root+"config.toml", "--scenario", "crwod")
	says(t, false, "lower --capacity", "simulate", "--config", root+"config.toml", "--capacity", "1e9")
}

// The slack keeps the timed promises from depending on this machine's speed.
var shortChaos = []string{"chaos", "--outage", "1s", "--slack", "30s"}

// This is not parallel: its load must keep a steady rate.
func TestChaosKeepsItsPromisesAndLeavesTheUsersServersAlone(t *testing.T) {
	users, err := testbed.Listen(t.Context())
	testkit.OK(t, err)
	touched := make(chan bool)
	go func() {
		_, err := users.Accept()
		touched <- err == nil
	}()
	file := configFile(t, fmt.Sprintf(`
server.listen = %q
redis = { url = "redis://%[1]s", timeout = "250ms" }
targets.api.latency = { source = "probe", url = "http://%[1]s", threshold = "1s" }
policies.default = { target = "api", key_type = "ip", limits = [{ rate = "1.5/s", burst = 30 }] }`, users.Addr()))
	output := says(t, true, "Every promise was kept", append(shortChaos, "--config", file)...)
	testkit.Equal(t, "faults kept", strings.Count(output, " kept\n"), len(chaos.Faults()))
	testkit.OK(t, users.Close())
	testkit.Equal(t, "the user's address was touched", <-touched, false)
}

// This is not parallel: a fork by another test could hold the script open for writing ("text file busy").
func TestChaosFailsOnABrokenPromise(t *testing.T) {
	says(t, false, "kill: a check took", "chaos", "--fault", "kill", "--outage", "1s", "--slack", "-1h")

	// A daemon that gives each instance the whole limit, though told to share it.
	cheat := writeFile(t, filepath.Join(t.TempDir(), "cheat"), fmt.Sprintf("#!/bin/sh\nsed -i.bak s/split/full/ \"$2\"\nexec %q \"$@\"\n", program))
	testkit.OK(t, os.Chmod(cheat, 0o700))
	defaults, err := config.Parse("", nil, config.Overrides{})
	testkit.OK(t, err)
	var output strings.Builder
	err = chaos.Run(t.Context(), chaos.Options{Config: defaults, Binary: cheat, Faults: []string{"kill"}, Daemons: 3, Outage: 2 * time.Second, Slack: time.Minute}, &output)
	contains(t, "the error", fmt.Sprint(err), "more than 2% over")
	contains(t, "the table", output.String(), "BROKEN")
}

func TestChaosCleansUpAfterCtrlC(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	p := testkit.Run(t, []string{"TMPDIR=" + scratch}, program, "chaos", "--fault", "freeze", "--outage", "1m")
	testkit.Eventually(t, "the fault begins", func() bool { return strings.Contains(p.Output(), "freeze:") })
	left, _ := os.ReadDir(scratch)
	testkit.Equal(t, "folders in use", len(left), 5)
	p.Signal(syscall.SIGINT)
	testkit.Equal(t, "exits with 0", p.Wait() == nil, false)
	contains(t, "the output", p.Output(), "interrupted")
	left, _ = os.ReadDir(scratch)
	testkit.Equal(t, "folders left, each removed only after its server has ended", len(left), 0)
}
