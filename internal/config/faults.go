package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/adaptived/adaptived/internal/envoyrules"
)

// Faults is everything that is wrong with a file.
type Faults struct {
	Path    string
	List    []Fault  // by line, and then those of other files
	Watched *Watched // as in Config; nil after a syntax error

	warnings []Fault
}

// A Fault is one mistake. Line is 0 when it is not in the file.
type Fault struct {
	Line    int
	Message string
	Path    string // if it is in another file
}

const maxFaults, maxWarnings = 1000, 20

func (f *Faults) add(line int, message string) {
	if len(f.List) == maxFaults {
		return
	}
	i, _ := slices.BinarySearchFunc(f.List, line+1, func(f Fault, line int) int {
		if f.Path != "" {
			return 1
		}
		return f.Line - line
	})
	f.List = slices.Insert(f.List, i, Fault{Line: line, Message: message})
}

func (f *Faults) addFrom(p envoyrules.Problem) {
	switch fault := (Fault{p.Line, p.Message, p.File}); {
	case p.Warning && len(f.warnings) < maxWarnings:
		f.warnings = append(f.warnings, fault)
	case !p.Warning && len(f.List) < maxFaults:
		f.List = append(f.List, fault)
	}
}

// Error returns one line for each fault, as path:line: message.
func (f *Faults) Error() string { return strings.Join(f.describe(f.List), "\n") }

func (f *Faults) describe(faults []Fault) (lines []string) {
	for _, fault := range faults {
		if fault.Line > 0 {
			fault.Message = fmt.Sprintf("%s:%d: %s", cmp.Or(fault.Path, f.Path), fault.Line, fault.Message)
		}
		lines = append(lines, fault.Message)
	}
	return lines
}

// Suggest names the choice nearest to a wrong word, or else all the choices.
func Suggest(word string, choices []string) string {
	const maxListed, maxWord = 12, 64
	best, least := "", len(word)/3+2
	for _, choice := range choices {
		if len(word) > maxWord {
			break
		}
		d := distance(strings.ToLower(word), strings.ToLower(choice))
		if len(word) >= 3 && strings.Contains(choice, word) {
			d = min(d, 2)
		}
		if d < least {
			best, least = choice, d
		}
	}
	switch {
	case best != "":
		return fmt.Sprintf("did you mean %q?", best)
	case len(choices) == 0:
		return "none is defined"
	case len(choices) > maxListed:
		return "use one of " + strings.Join(choices[:maxListed], ", ") + ", …"
	}
	return "use one of " + strings.Join(choices, ", ")
}

// distance is the Levenshtein distance.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
