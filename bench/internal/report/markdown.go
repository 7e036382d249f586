package report

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// Markdown is the whole report. Its tables line up, so it also reads as text.
func (r *Report) Markdown() string {
	var b strings.Builder
	fmt.Fprintf(&b, "# fwd benchmark\n\n%s. Run on %s, in %.0f s.\n\n", r.Machine, r.Began.Format(time.DateOnly), r.Seconds)
	for _, name := range slices.Sorted(maps.Keys(r.Machine.Versions)) {
		fmt.Fprintf(&b, "- %s: %s\n", name, r.Machine.Versions[name])
	}
	b.WriteString("\nA figure is a median, with its quartiles in brackets. A ratio is the median of the ratios of\n" +
		"each round, in which the contenders take turns.\n")
	if len(r.Targets) > 0 {
		b.WriteString("\n## Targets\n\n" + markdownTable(r.targetCells()))
	}
	for _, t := range r.Tables {
		fmt.Fprintf(&b, "\n## %s\n\n%s\n\n%s", t.Title, t.Method, markdownTable(t.cells()))
		if len(t.Notes) > 0 {
			b.WriteString("\n- " + strings.Join(t.Notes, "\n- ") + "\n")
		}
	}
	return b.String()
}

func (m Machine) String() string {
	kind := "CPUs"
	if m.Virtual {
		kind = "virtual CPUs"
	}
	return fmt.Sprintf("%s, %d %s, %.0f GiB, Linux %s", m.CPU, m.CPUs, kind, float64(m.MemoryMiB)/1024, m.Kernel)
}

func (r *Report) targetCells() [][]string {
	cells := [][]string{slices.Concat([]string{"what", "beside", "target"}, Modes, []string{"verdict"})}
	for _, t := range r.Targets {
		relation := "≥"
		if t.AtMost {
			relation = "≤"
		}
		line := []string{t.What, t.Baseline, fmt.Sprintf("%s %.2f", relation, t.Bound)}
		for _, mode := range Modes {
			switch f, ok := t.Modes[mode]; {
			case !ok:
				line = append(line, "")
			case t.MetBy(f):
				line = append(line, fmt.Sprintf("%.3f", f.Median))
			default:
				line = append(line, fmt.Sprintf("**%.3f**", f.Median))
			}
		}
		cells = append(cells, append(line, string(t.Verdict)))
	}
	return cells
}

// cells leaves out the columns in which nothing was measured.
func (t *Table) cells() [][]string {
	cells := [][]string{{"case", "contender"}}
	for _, row := range t.Rows {
		cells = append(cells, []string{row.Case, row.Contender})
	}
	for _, column := range t.Columns {
		if !slices.ContainsFunc(t.Rows, func(row Row) bool { return row.Figures[column.Key].Samples > 0 }) {
			continue
		}
		cells[0] = append(cells[0], column.Heading)
		for i, row := range t.Rows {
			var text string
			if f, ok := row.Figures[column.Key]; ok {
				text = f.Format(column.Decimals)
			}
			cells[i+1] = append(cells[i+1], text)
		}
	}
	return cells
}

// markdownTable lays out a table whose first line is its headings.
func markdownTable(cells [][]string) string {
	widths := make([]int, len(cells[0]))
	for _, line := range cells {
		for i, cell := range line {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	rule := make([]string, len(widths))
	for i, width := range widths {
		rule[i] = strings.Repeat("-", width)
	}
	var b strings.Builder
	for _, line := range slices.Insert(cells, 1, rule) {
		for i, cell := range line {
			fmt.Fprintf(&b, "| %-*s ", widths[i], cell)
		}
		b.WriteString("|\n")
	}
	return b.String()
}
