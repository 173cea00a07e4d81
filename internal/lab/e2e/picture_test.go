//go:build integration

package e2e

import (
	"flag"
	"fmt"
	"html"
	"strings"
	"time"
)

var picturePath = flag.String("scenarios.picture", "", "where to save a picture of the last scenario that is played, as SVG")

// plotEvery is the time that one point of a picture stands for.
const plotEvery = 2 * time.Second

// picture draws one panel for each side, with each group's good answers a second.
func (sc scenario) picture(sides []side, results [][]result) string {
	const width, height, left, top, gap = 260, 170, 44, 74, 24
	colours, most := [...]string{"#0b6bcb", "#c0392b"}, 0.0
	calm, scored := phaseLengths()
	var b strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	draw(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">`, left+len(sides)*(width+gap), top+height+32)
	draw(`<rect width="100%%" height="100%%" fill="#fff"/><text x="%d" y="22" font-size="15">Requests a second that are answered within %v`, left, sc.deadline)
	for j, c := range sc.groups {
		most = max(most, 1.25*c.possible())
		draw(`<tspan dx="14" fill="%s" font-weight="bold">— %s</tspan>`, colours[j], c.path)
	}
	draw(`<tspan dx="14" fill="#777">- - possible, on average</tspan></text>`)
	x := func(at time.Duration) float64 { return width * at.Seconds() / (calm + scored).Seconds() }
	y := func(rate float64) float64 { return height * (1 - min(1, rate/most)) }
	for i, s := range sides {
		draw(`<g transform="translate(%d %d)"><text y="-10" font-weight="bold">%s</text>`, left+i*(width+gap), top, html.EscapeString(s.name))
		draw(`<rect x="%.0f" width="%.0f" height="%d" fill="#f4f4f4"/><rect width="%d" height="%[3]d" fill="none" stroke="#ccc"/>`, x(calm), x(scored), height, width)
		draw(`<g fill="#555"><text x="%.0f" y="%d">the flood begins</text><text x="%d" y="%[2]d" text-anchor="end">%.0[4]f s</text></g>`, x(calm), height+18, width, (calm + scored).Seconds())
		for j, c := range sc.groups {
			if i == 0 {
				draw(`<text x="-6" y="%.0f" text-anchor="end" fill="#555">%.0f</text>`, y(c.possible())+4, c.possible())
			}
			var points []string
			for k, rate := range results[i][j].answers {
				points = append(points, fmt.Sprintf("%.0f,%.0f", x(time.Duration(k)*plotEvery+plotEvery/2), y(rate)))
			}
			draw(`<path d="M%.0f %.0fH%d" stroke="#999" stroke-dasharray="4 3"/>`, x(calm), y(c.possible()), width)
			draw(`<polyline fill="none" stroke="%s" stroke-width="2" points="%s"/>`, colours[j], strings.Join(points, " "))
		}
		draw(`</g>`)
	}
	return b.String() + "</svg>\n"
}

// possible returns the good answers a second that the group can get in the scored phase.
func (c clientGroup) possible() float64 {
	if c.ideal > 0 {
		return c.ideal
	}
	return c.scored
}
