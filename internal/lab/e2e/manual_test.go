package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

var (
	codeBlock = regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")
	localLink = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug = regexp.MustCompile(`[^\w -]`)
)

// examples returns a page's blocks of code in one language.
func examples(t *testing.T, page, language string) (blocks []string) {
	for _, m := range codeBlock.FindAllStringSubmatch(readFile(t, root+"docs/"+page), -1) {
		if m[1] == language {
			blocks = append(blocks, m[2])
		}
	}
	return blocks
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	pages, err := filepath.Glob(root + "docs/*.md")
	testkit.OK(t, err)
	for _, page := range append(pages, root+"README.md", root+"client/python/README.md", root+"client/node/README.md") {
		links := localLink.FindAllStringSubmatch(readFile(t, page), -1)
		testkit.Between(t, "links in "+page, len(links), 1, 1000)
		for _, link := range links {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); err != nil || link[2] != "" && !hasAnchor(readFile(t, target), link[2]) {
				t.Errorf("%s: %s leads nowhere", page, link[0])
			}
		}
	}
}

func hasAnchor(text, anchor string) bool {
	for _, m := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(text, ""), -1) {
		if strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestTheFirstDaysConfigDeniesNothing(t *testing.T) {
	t.Parallel()
	d := start(t, examples(t, "production.md", "toml")[0])
	simulation := says(t, true, "in shadow mode", "simulate", "-c", d.ConfigPath, "--capacity=50", "--scenario=crowd", "--svg=")
	if !regexp.MustCompile(`adaptived +overload +(0\.9|1\.0)`).MatchString(simulation) {
		t.Errorf("the simulation's goodput is under 0.9:\n%s", simulation)
	}
	testkit.Equal(t, "a cost beyond the limit", d.post("/check", `{"key":"k","policy":"free","cost":999}`).Reason, "shadow")
	testkit.Equal(t, "mode", d.status().Targets[0].Mode, "observe")
}
