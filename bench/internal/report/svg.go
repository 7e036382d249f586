package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Panel is one bar chart. Its axis starts at zero.
type Panel struct {
	Title, Case, Unit string
	LowerIsBetter     bool
	Bars              []Bar
}

// Bar is one contender's figure.
type Bar struct {
	Name string
	Figure
}

// The layout, in pixels.
const (
	chartWidth, margin, gutter = 880, 28, 36
	panelWidth                 = (chartWidth - 2*margin - gutter) / 2
	headingHeight, panelGap    = 46, 24
	nameWidth, valueWidth      = 128, 52
	longestBar                 = panelWidth - nameWidth - valueWidth
	barPitch, barHeight        = 23, 15
	footerHeight               = 44
)

// The chart brings its own background, so it is legible whether or not the
// page around it follows the reader's colour scheme.
const chartStyle = `<style>
text{font:13px -apple-system,"Segoe UI",Helvetica,Arial,sans-serif;fill:#1f2328}
.card{fill:#fff;stroke:#d1d9e0}.title{font-size:15px;font-weight:600}.quiet{font-size:12px;fill:#59636e}
.fwd{fill:#2f7de1}.peer{fill:#a5afba}.spread{stroke:#1f2328;stroke-opacity:.6}
@media (prefers-color-scheme:dark){text{fill:#f0f6fc}.card{fill:#0d1117;stroke:#3d444d}.quiet{fill:#9198a1}
.fwd{fill:#4493f8}.peer{fill:#656c76}.spread{stroke:#f0f6fc}}
</style>
`

// SVG draws panels in two columns.
func (r *Report) SVG(panels []Panel) string {
	var body strings.Builder
	y := margin
	for row := range slices.Chunk(panels, 2) {
		bars := 0
		for column, p := range row {
			p.draw(&body, margin+column*(panelWidth+gutter), y)
			bars = max(bars, len(p.Bars))
		}
		y += headingHeight + bars*barPitch + panelGap
	}
	legend := "Medians, with a line between the quartiles. The contenders of a panel took turns; compare within a panel only."
	if len(panels) == 0 {
		legend = "None of the sections that the chart shows was measured."
	}
	label(&body, "quiet", margin, y+6, legend)
	label(&body, "quiet", margin, y+24, r.Machine.String())
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img">`+
		"\n<title>fwd beside its peers</title>\n%s"+`<rect class="card" x=".5" y=".5" width="%d" height="%d" rx="8"/>`+"\n%s</svg>\n",
		chartWidth, y+footerHeight, chartStyle, chartWidth-1, y+footerHeight-1, body.String())
}

func (p Panel) draw(b *strings.Builder, x, y int) {
	better, most := "higher", math.SmallestNonzeroFloat32
	if p.LowerIsBetter {
		better = "lower"
	}
	for _, bar := range p.Bars {
		most = max(most, bar.High)
	}
	label(b, "title", x, y+13, p.Title)
	label(b, "quiet", x, y+32, fmt.Sprintf("%s · %s · %s is better", p.Unit, p.Case, better))
	scale, axis := longestBar/most, x+nameWidth
	for i, bar := range p.Bars {
		top, class := y+headingHeight+i*barPitch, "peer"
		if strings.HasPrefix(bar.Name, "fwd") {
			class = "fwd"
		}
		label(b, "name", x, top+12, bar.Name)
		fmt.Fprintf(b, `<rect class="%s" x="%d" y="%d" width="%.1f" height="%d" rx="2"/>`+"\n", class, axis, top, bar.Median*scale, barHeight)
		fmt.Fprintf(b, `<path class="spread" d="M%.1f %.1fh%.1f"/>`+"\n", float64(axis)+bar.Low*scale, float64(top)+barHeight/2.0, (bar.High-bar.Low)*scale)
		label(b, "value", axis+int(bar.High*scale)+7, top+12, formatShort(bar.Median))
	}
}

func label(b *strings.Builder, class string, x, y int, text string) {
	fmt.Fprintf(b, `<text class="%s" x="%d" y="%d">%s</text>`+"\n", class, x, y, html.EscapeString(text))
}

// formatShort writes about three significant digits.
func formatShort(v float64) string {
	switch {
	case v >= 9_999.5:
		return formatShort(v/1000) + "k"
	case v >= 99.95:
		return strconv.FormatFloat(v, 'f', 0, 64)
	case v >= 9.995:
		return strconv.FormatFloat(v, 'f', 1, 64)
	}
	return strconv.FormatFloat(v, 'f', 2, 64)
}
