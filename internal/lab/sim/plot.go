package sim

import (
	"bytes"
	"fmt"
	"html"
	"math"

	"github.com/adaptived/adaptived/controller"
)

const (
	panelWidth, panelHeight = 420, 150
	margin, rowHeight       = 60, 225
	reference               = "#999"
)

var colours = [len(laws)]string{"#0b6bcb", "#d98a00", "#c0392b"}

// Plot draws each comparison's goodput and latency over time, as SVG.
func Plot(comparisons []Comparison) []byte {
	var b bytes.Buffer
	width, height := 2*panelWidth+3*margin, len(comparisons)*rowHeight+40
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	for i, law := range laws {
		fmt.Fprintf(&b, `<text x="%d" y="20" fill="%s" font-weight="bold">— %s</text>`+"\n", margin+i*110, colours[i], law)
	}
	fmt.Fprintf(&b, `<text x="%d" y="20" fill="%s">- - capacity, threshold</text>`+"\n", margin+len(laws)*110+10, reference)
	for row, c := range comparisons {
		top := 80 + row*rowHeight
		percentile, threshold, _ := c.Scenario.Goal()
		capacity := c.Scenario.Service.Capacity()
		fmt.Fprintf(&b, `<text x="%d" y="%d" font-weight="bold">%s</text>`+"\n", margin, top-26, html.EscapeString(c.Name))
		panel{
			title: "requests a second answered in time", top: 1.25 * capacity, topLabel: fmt.Sprintf("%.0f", 1.25*capacity),
			value: func(p Point) float64 { return p.Goodput }, goal: func(p Point) float64 { return p.Capacity },
		}.draw(&b, &c, margin, top)
		panel{
			title: fmt.Sprintf("p%g latency", percentile), top: 4 * threshold, topLabel: "≥" + controller.Latency.Format(4*threshold),
			value: func(p Point) float64 { return p.Latency }, goal: func(Point) float64 { return threshold },
		}.draw(&b, &c, 2*margin+panelWidth+10, top)
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}

type panel struct {
	title, topLabel string
	top             float64
	value, goal     func(Point) float64
}

func (p panel) draw(b *bytes.Buffer, c *Comparison, x, y int) {
	series := c.Results[0].Series
	end := series[len(series)-1].At
	fmt.Fprintf(b, `<g transform="translate(%d %d)"><rect width="%d" height="%d" fill="none" stroke="#ccc"/>`, x, y, panelWidth, panelHeight)
	fmt.Fprintf(b, `<text y="-6">%s</text><g text-anchor="end"><text x="-4" y="10">%s</text><text x="-4" y="%d">0</text></g>`+"\n", p.title, p.topLabel, panelHeight)
	start := 0.0
	for _, phase := range c.Scenario.Phases {
		at := start / end * panelWidth
		fmt.Fprintf(b, `<path d="M%.0f 0v%d" stroke="#ddd"/><text x="%.0f" y="%d" fill="#555">%.0f s %s</text>`, at, panelHeight, at, panelHeight+14, start, phase.Name)
		start += phase.Length.Seconds()
	}
	line := func(points []Point, value func(Point) float64, style string) {
		b.WriteString(`<polyline fill="none" ` + style + ` points="`)
		for _, point := range points {
			if v := value(point); !math.IsNaN(v) {
				fmt.Fprintf(b, "%.1f,%.1f ", point.At/end*panelWidth, (1-min(v/p.top, 1))*panelHeight)
			}
		}
		b.WriteString(`"/>` + "\n")
	}
	line(series, p.goal, `stroke="`+reference+`" stroke-dasharray="4 3"`)
	for i := len(laws) - 1; i >= 0; i-- {
		line(c.Results[i].Series, p.value, `stroke="`+colours[i]+`" stroke-width="1.4"`)
	}
	b.WriteString("</g>\n")
}
