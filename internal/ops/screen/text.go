package screen

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/width"

	"example.com/fwd/internal/sys/printable"
)

// columns returns how much of a terminal's line a text takes.
func columns(text string) (n int) {
	for _, c := range text {
		switch kind := width.LookupRune(c).Kind(); {
		case unicode.In(c, unicode.Mn, unicode.Me, unicode.Cf):
		case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}

// fit returns the longest start of a text that takes at most limit columns.
func fit(text string, limit int) string {
	for i, c := range text {
		limit -= columns(string(c))
		if limit < 0 {
			return text[:i]
		}
	}
	return text
}

// wrap breaks a text into lines, at spaces where it has any. A limit under 2 is none.
func wrap(text string, limit int) (lines []string) {
	text = printable.Escape(text)
	for limit >= 2 && columns(text) > limit {
		line := fit(text, limit)
		if space := strings.LastIndexByte(line, ' '); space > len(line)/2 {
			line = line[:space]
		}
		lines, text = append(lines, line), strings.TrimPrefix(text[len(line):], " ")
	}
	return append(lines, text)
}

// style is the parameter of an ANSI SGR escape sequence.
type style string

const (
	normal style = ""
	bold   style = "1"
	faint  style = "2"
	red    style = "31"
	green  style = "32"
	yellow style = "33"
)

// cell is a piece of a row. Build it with textCell or numberCell, which escape the text.
type cell struct {
	text  string
	style style
	right bool
}

func textCell(st style, text string) cell { return cell{text: printable.Escape(text), style: st} }

func numberCell(text string) cell { return cell{text: printable.Escape(text), right: true} }

type row []cell

// headings makes a row of titles. A title that starts with > is aligned to the right.
func headings(titles ...string) (cells row) {
	for _, title := range titles {
		text, right := strings.CutPrefix(title, ">")
		cells = append(cells, cell{text, faint, right})
	}
	return cells
}

// page collects lines.
type page struct {
	Layout
	lines []string
}

// table adds rows in aligned columns. A row's last cell does not widen its column, unless it
// is aligned to the right.
func (p *page) table(rows ...row) {
	var widths []int
	for _, cells := range rows {
		for i, c := range cells {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			if i < len(cells)-1 || c.right {
				widths[i] = max(widths[i], columns(c.text))
			}
		}
	}
	for _, cells := range rows {
		p.lines = append(p.lines, p.line(cells, widths))
	}
}

func (p *page) line(cells row, widths []int) string {
	const gap = 2
	var out strings.Builder
	column, start := 0, 0
	for i, c := range cells {
		text, at := c.text, start
		start += widths[i] + gap
		if c.right {
			at += widths[i] - columns(text)
		}
		if len(text) == 0 {
			continue
		}
		if p.Width > 0 && at+columns(text) > p.Width {
			if at >= p.Width {
				break
			}
			text = fit(text, p.Width-at-1) + "…"
		}
		out.WriteString(strings.Repeat(" ", at-column))
		column = at + columns(text)
		if p.Colour && c.style != normal {
			out.WriteString("\x1b[" + string(c.style) + "m" + text + "\x1b[0m")
		} else {
			out.WriteString(text)
		}
	}
	return out.String()
}

// formatSI writes a number with at most three digits and an SI prefix, such as 12.3k.
func formatSI[T int | uint64 | float64](number T) string {
	n, prefix := float64(number), ""
	for _, next := range "kMGTPE" {
		if n < 999.5 {
			break
		}
		n, prefix = n/1000, string(next)
	}
	decimals := 0
	if n < 99.95 {
		decimals = 1
	}
	return strings.TrimSuffix(strconv.FormatFloat(n, 'f', decimals, 64), ".0") + prefix
}

func formatPercent(share float64) string {
	if share > 0 && share < 0.0005 {
		return "<0.1%"
	}
	return formatSI(100*share) + "%"
}

// Count writes a number and its noun, in the plural if need be.
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func formatAge(d time.Duration) string {
	const day = 24 * time.Hour
	if d >= day {
		return fmt.Sprintf("%dd%dh", d/day, d%day/time.Hour)
	}
	return max(d, 0).Round(time.Second).String()
}
