// Command ablation shows what each rule of the control law is for. It switches the rules off one at a time,
// runs the simulations, and prints the scores that move. Run it from the repository's root.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"maps"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const lawDir = "internal/law"

var (
	services = flag.Int("services", 40, "how many services are generated for each event")
	tests    = flag.String("run", "TestGeneratedServices|TestScenarios", "the simulations to run")
	only     = flag.String("rule", "", "try only the rules whose names match this expression")
	least    = flag.Float64("least", 0.02, "the smallest change that is printed")
)

func main() {
	flag.Parse()
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	wanted, err := regexp.Compile(*only)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "ablation")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	whole, err := simulate(ctx)
	if err != nil {
		return err
	}
	for _, r := range rules {
		if !wanted.MatchString(r.name) {
			continue
		}
		overlay, err := r.overlay(dir)
		if err != nil {
			return err
		}
		without, err := simulate(ctx, "-overlay", overlay)
		if err != nil {
			return fmt.Errorf("without %q: %w", r.name, err)
		}
		fmt.Printf("%s\n    without it: %s\n", r.name, changes(whole, without))
	}
	return nil
}

// without returns the rule's file with the rule switched off.
func (r rule) without(root string) ([]byte, error) {
	source, err := os.ReadFile(filepath.Join(root, lawDir, r.file))
	if n := strings.Count(string(source), r.text); err == nil && n != 1 {
		err = fmt.Errorf("%s has %q %d times, so the rule %q cannot be switched off", r.file, r.text, n, r.name)
	}
	return []byte(strings.Replace(string(source), r.text, r.off, 1)), err
}

// overlay writes a file for go's -overlay flag, so the law needs no switches and the tree is not touched.
func (r rule) overlay(dir string) (path string, err error) {
	source, err := r.without(".")
	if err != nil {
		return "", err
	}
	path, changed := filepath.Join(dir, "overlay.json"), filepath.Join(dir, r.file)
	if err := os.WriteFile(changed, source, 0o600); err != nil {
		return "", err
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{filepath.Join(lawDir, r.file): changed}})
	if err != nil {
		return "", err
	}
	return path, os.WriteFile(path, text, 0o600)
}

// scores are by the name of a case and its figure.
type scores map[string]float64

var figure = regexp.MustCompile(`one daemon: (?:median )?([0-9.]+)(?:, worst tenth ([0-9.]+), worst ([0-9.]+))?$`)

func simulate(ctx context.Context, buildFlags ...string) (scores, error) {
	args := slices.Concat([]string{"test", "-json", "-vet=off", "-timeout=0"}, buildFlags, []string{"-run", *tests, "./internal/lab/sim", "-first=0", fmt.Sprint("-services=", *services)})
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Env = append(os.Environ(), "GOGC=400")
	output, failure := cmd.Output() // without a rule, tests are expected to fail
	found := scores{}
	for line := range strings.Lines(string(output)) {
		var event struct{ Test, Output string }
		if json.Unmarshal([]byte(line), &event) != nil {
			continue
		}
		match := figure.FindStringSubmatch(strings.TrimSpace(event.Output))
		for i := 1; i < len(match); i++ {
			if value, err := strconv.ParseFloat(match[i], 64); err == nil {
				found[filepath.Base(event.Test)+[]string{"", " (worst tenth)", " (worst)"}[i-1]] = value
			}
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("the simulations gave no scores (%w):\n%s", failure, output)
	}
	return found, nil
}

// changes lists the three scores that fell the most, and the one that rose the most.
func changes(before, after scores) string {
	change := func(name string) float64 { return after[name] - before[name] }
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(before)), func(name string) bool { return math.Abs(change(name)) < *least })
	slices.SortStableFunc(names, func(a, b string) int { return int(1000 * (change(a) - change(b))) })
	var parts []string
	for i, name := range names {
		if i < 3 && change(name) < 0 || i == len(names)-1 && change(name) > 0 {
			parts = append(parts, fmt.Sprintf("%s %.2f to %.2f", name, before[name], after[name]))
		}
	}
	if len(parts) == 0 {
		return "no score moves"
	}
	return strings.Join(parts, "; ")
}
