package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// tidy lowers the case, and replaces each run of white space with one space.
func tidy(text string) string { return strings.ToLower(strings.Join(strings.Fields(text), " ")) }

var (
	plainNumber   = regexp.MustCompile(`^[+-]?(\d+(_\d+)*(\.\d*)?|\.\d+)(e[+-]?\d+)?$`)
	groupedNumber = regexp.MustCompile(`^[1-9]\d{0,2}((,\d{3})+|( \d{3})+|('\d{3})+)(\.\d+)?$`)
	dottedNumber  = regexp.MustCompile(`^[1-9]\d{0,2}(\.\d{3})+$`)
	separators    = strings.NewReplacer(",", "", " ", "", "_", "", "'", "")
)

func parseNumber(text string) (float64, error) {
	s := tidy(text)
	if plainNumber.MatchString(s) || groupedNumber.MatchString(s) {
		if n, err := strconv.ParseFloat(separators.Replace(s), 64); err == nil {
			return n, nil
		}
	}
	if strings.Contains(s, ",") {
		return 0, fmt.Errorf("%q is not a number: a comma groups thousands (1,000), and a point starts a fraction (0.5)", text)
	}
	return 0, fmt.Errorf("%q is not a number", text)
}

// parseCount is like parseNumber, but also reads 10k. It refuses 1.000, which many people
// read as a thousand.
func parseCount(text string) (float64, error) {
	s := tidy(text)
	if dottedNumber.MatchString(s) {
		return 0, fmt.Errorf("%q is ambiguous: write %s for thousands, or fewer decimals for a fraction", text, strings.ReplaceAll(s, ".", ""))
	}
	if thousands, ok := strings.CutSuffix(s, "k"); ok {
		n, err := parseNumber(thousands)
		return math.Round(n * 1000), err
	}
	return parseNumber(text)
}

func wholeIn(low, high int64) func(string) (int64, error) {
	return func(text string) (int64, error) {
		n, err := parseCount(text)
		if err == nil && (n != math.Trunc(n) || n < float64(low) || n > float64(high)) {
			err = fmt.Errorf("%s is not a whole number from %d to %d", text, low, high)
		}
		return int64(n), err
	}
}

func numberIn(low, high float64) func(string) (float64, error) {
	return func(text string) (float64, error) {
		n, err := parseNumber(text)
		if err == nil && (n < low || n > high) {
			err = fmt.Errorf("%s is not from %g to %g", text, low, high)
		}
		return n, err
	}
}

// scaleIn reads a factor, as 0.1 or "10%".
func scaleIn(low, high float64) func(string) (float64, error) {
	return func(text string) (float64, error) {
		digits, percent := strings.CutSuffix(tidy(text), "%")
		n, err := parseNumber(digits)
		if percent {
			n /= 100
		}
		if err == nil && (n < low || n > high) {
			err = fmt.Errorf("%s is not a factor from %g to %g, where 1 means as configured", text, low, high)
		}
		return n, err
	}
}

// percentFrom returns a parser of percentages such as 80 or "80%". It refuses a bare
// number below least, which may have been meant as a ratio.
func percentFrom(least float64) func(string) (float64, error) {
	return func(text string) (float64, error) {
		digits, marked := strings.CutSuffix(tidy(text), "%")
		n, err := parseNumber(digits)
		switch {
		case err != nil:
			return 0, fmt.Errorf(`%q is not a percentage such as 80 or "80%%"`, text)
		case n <= 0 || n >= 100:
			return 0, fmt.Errorf("%s is not a percentage above 0 and below 100", text)
		case !marked && n < least:
			return 0, fmt.Errorf(`%s is ambiguous, as this is a percentage: write %.6g for %.6g%%, or "%s%%" if you mean that`, text, n*100, n*100, digits)
		}
		return n, nil
	}
}

var (
	quantity = regexp.MustCompile(`^([\d.,_ ]*?) ?([a-zµμ]+)\.?$`)

	timeUnits = spellings(map[string]float64{
		"us µs μs microsecond microseconds": float64(time.Microsecond),
		"ms msec millisecond milliseconds":  float64(time.Millisecond),
		"s sec secs second seconds":         float64(time.Second),
		"m min mins minute minutes":         float64(time.Minute),
		"h hr hrs hour hours":               float64(time.Hour),
		"d day days":                        float64(24 * time.Hour),
		"w wk week weeks":                   float64(7 * 24 * time.Hour),
	})
	byteUnits = spellings(map[string]float64{
		"b bytes": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
		"kib ki": 1 << 10, "mib mi": 1 << 20, "gib gi": 1 << 30, "tib ti": 1 << 40,
	})
)

func spellings(units map[string]float64) map[string]float64 {
	all := map[string]float64{}
	for names, size := range units {
		for name := range strings.FieldsSeq(names) {
			all[name] = size
		}
	}
	return all
}

// parseQuantity reads a number and a unit. A unit without a number means 1 of that unit.
func parseQuantity(text string, units map[string]float64) (float64, bool) {
	m := quantity.FindStringSubmatch(tidy(text))
	if m == nil || units[m[2]] == 0 {
		return 0, false
	}
	if m[1] == "" {
		return units[m[2]], true
	}
	n, err := parseNumber(m[1])
	return n * units[m[2]], err == nil
}

func parseBytes(text string) (float64, error) {
	n, ok := parseQuantity(text, byteUnits)
	if !ok || n < 1<<20 {
		return 0, fmt.Errorf(`%q is not a size of at least 1 MiB with its unit, such as "512MiB" or "2GB"`, text)
	}
	return n, nil
}

// DurationIn returns a parser of durations such as "250ms", "2 minutes" and "1h30m".
func DurationIn(low, high time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		s := tidy(text)
		ns, ok := parseQuantity(s, timeUnits)
		if d, err := time.ParseDuration(strings.ReplaceAll(s, " ", "")); !ok && err == nil {
			ns, ok = float64(d), true
		}
		_, notBare := parseNumber(s)
		unit := quantity.FindStringSubmatch(s)
		switch {
		case !ok && notBare == nil:
			return 0, fmt.Errorf(`%s has no unit: write "%sms" or "%ss"`, s, s, s)
		case !ok && unit != nil && longUnits[unit[2]] != 0:
			return 0, fmt.Errorf(`%q has no fixed length: give it in days, such as "30d"`, text)
		case !ok:
			return 0, fmt.Errorf(`%q is not a duration: use ms, s, min, h, day or week, as in "250ms"`, text)
		case ns < float64(low) || ns > float64(high):
			return 0, fmt.Errorf("%s is not from %s to %s", text, formatPeriod(low), formatPeriod(high))
		}
		return time.Duration(math.Round(ns)).Round(time.Microsecond), nil
	}
}
