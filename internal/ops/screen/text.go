package screen

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// Plain spells out what a terminal would obey, or not show.
func Plain(text string) string {
	var out strings.Builder
	for _, c := range text {
		if unicode.IsPrint(c) {
			out.WriteRune(c)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(c), "'"))
		}
	}
	return out.String()
}

// tone is the parameter of an SGR sequence.
type tone string

const (
	normal tone = ""
	bold   tone = "1"
	faint  tone = "2"
	red    tone = "31"
	green  tone = "32"
	yellow tone = "33"
)

// cell is the only way for text to reach the screen.
type cell struct {
	text  string
	tone  tone
	right bool
}

func say(t tone, text string) cell { return cell{text: Plain(text), tone: t} }

func figure(text string) cell { return cell{text: Plain(text), right: true} }

type row []cell

// headings makes a row of titles. One that starts with > stands over figures.
func headings(titles ...string) (r row) {
	for _, title := range titles {
		text, right := strings.CutPrefix(title, ">")
		r = append(r, cell{text, faint, right})
	}
	return r
}

// page collects lines.
type page struct {
	Layout
	lines []string
}

// table aligns rows. A row's last cell may run on, and does not widen its column.
func (p *page) table(rows ...row) {
	var widths []int
	for _, r := range rows {
		for i, c := range r {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			if i < len(r)-1 || c.right {
				widths[i] = max(widths[i], utf8.RuneCountInString(c.text))
			}
		}
	}
	for _, r := range rows {
		p.lines = append(p.lines, p.line(r, widths))
	}
}

func (p *page) line(r row, widths []int) string {
	const gap = 2
	var out strings.Builder
	column, start := 0, 0
	for i, c := range r {
		text, at := []rune(c.text), start
		if start += widths[i] + gap; c.right {
			at += widths[i] - len(text)
		}
		if len(text) == 0 {
			continue
		}
		if p.Width > 0 && at+len(text) > p.Width {
			if at >= p.Width {
				break
			}
			text = append(text[:p.Width-at-1], '…')
		}
		out.WriteString(strings.Repeat(" ", at-column))
		if column = at + len(text); p.Colour && c.tone != normal {
			out.WriteString("\x1b[" + string(c.tone) + "m" + string(text) + "\x1b[0m")
		} else {
			out.WriteString(string(text))
		}
	}
	return out.String()
}

// short writes a number with at most three digits and a prefix, such as 12.3k.
func short[T int | uint64 | float64](number T) string {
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

func percent(share float64) string {
	if share > 0 && share < 0.0005 {
		return "<0.1%"
	}
	return short(100*share) + "%"
}

// Count writes a number and its noun, in the plural if need be.
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func age(d time.Duration) string {
	const day = 24 * time.Hour
	if d >= day {
		return fmt.Sprintf("%dd%dh", d/day, d%day/time.Hour)
	}
	return max(d, 0).Round(time.Second).String()
}
