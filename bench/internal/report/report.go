// Package report holds a benchmark's results (report.go), and writes them as
// Markdown, JSON and SVG.
package report

import (
	"slices"
	"strconv"
	"time"
)

// Report is all that one invocation measured.
type Report struct {
	Began     time.Time `json:"began"`
	Seconds   float64   `json:"seconds"`
	Arguments []string  `json:"arguments"`
	Machine   Machine   `json:"machine"`
	Targets   []Target  `json:"targets"`
	Tables    []*Table  `json:"tables"`
}

// Machine says where the figures come from.
type Machine struct {
	CPU       string            `json:"cpu"`
	CPUs      int               `json:"cpus"`
	Virtual   bool              `json:"virtual"`
	MemoryMiB int               `json:"memory_mib"`
	Kernel    string            `json:"kernel"`
	Versions  map[string]string `json:"versions"`
}

// Table is one section's figures.
type Table struct {
	Name    string   `json:"name"`
	Title   string   `json:"title"`
	Method  string   `json:"method"`
	Columns []Column `json:"columns"`
	Rows    []Row    `json:"rows"`
	Notes   []string `json:"notes,omitempty"`
}

// Column is one quantity.
type Column struct {
	Key      string `json:"key"`
	Heading  string `json:"heading"`
	Decimals int    `json:"-"`
}

// Row is one contender in one case. A column that does not apply has no figure.
type Row struct {
	Case      string            `json:"case"`
	Contender string            `json:"contender"`
	Figures   map[string]Figure `json:"figures"`
}

// Add appends a row and returns its figures, for the caller to fill in.
func (t *Table) Add(name, contender string) map[string]Figure {
	t.Rows = append(t.Rows, Row{name, contender, map[string]Figure{}})
	return t.Rows[len(t.Rows)-1].Figures
}

// Note adds a remark, once.
func (t *Table) Note(text string) {
	if !slices.Contains(t.Notes, text) {
		t.Notes = append(t.Notes, text)
	}
}

// Find returns a figure, if it was measured.
func (r *Report) Find(table, name, contender, column string) (Figure, bool) {
	for _, t := range r.Tables {
		for _, row := range t.Rows {
			if t.Name == table && row.Case == name && row.Contender == contender {
				figure, ok := row.Figures[column]
				return figure, ok
			}
		}
	}
	return Figure{}, false
}

// Figure is the median of some samples, and the quartiles around it.
type Figure struct {
	Median  float64 `json:"median"`
	Low     float64 `json:"p25"`
	High    float64 `json:"p75"`
	Samples int     `json:"samples"`
}

// Of summarises one sample or more.
func Of(samples ...float64) Figure {
	sorted := slices.Sorted(slices.Values(samples))
	return Figure{Quantile(sorted, 0.5), Quantile(sorted, 0.25), Quantile(sorted, 0.75), len(sorted)}
}

// Ratio summarises a[i]/b[i]. Pairing samples of the same round cancels the
// machine's drift.
func Ratio(a, b []float64) Figure {
	ratios := make([]float64, len(a))
	for i := range a {
		ratios[i] = a[i] / b[i]
	}
	return Of(ratios...)
}

// Quantile interpolates between sorted samples.
func Quantile(sorted []float64, q float64) float64 {
	at := q * float64(len(sorted)-1)
	below := int(at)
	above := min(below+1, len(sorted)-1)
	return sorted[below] + (at-float64(below))*(sorted[above]-sorted[below])
}

// Format writes the median, and the quartiles if there are any.
func (f Figure) Format(decimals int) string {
	number := func(v float64) string { return strconv.FormatFloat(v, 'f', decimals, 64) }
	if number(f.Low) == number(f.High) {
		return number(f.Median)
	}
	return number(f.Median) + " (" + number(f.Low) + "–" + number(f.High) + ")"
}

// Verdict says how a target fared.
type Verdict string

// The verdicts.
const (
	Met         Verdict = "met"
	Missed      Verdict = "missed"
	NotMeasured Verdict = "not measured"
)

// Target is a ratio that fwd should reach in every mode.
type Target struct {
	What     string            `json:"what"`
	Baseline string            `json:"beside"`
	Bound    float64           `json:"bound"`
	AtMost   bool              `json:"at_most"`
	Modes    map[string]Figure `json:"modes"`
	// Exempt are the modes that the target is not for.
	Exempt  []string `json:"exempt,omitempty"`
	Verdict Verdict  `json:"verdict"`
}

// MetBy reports whether a figure is on the right side of the bound.
func (t *Target) MetBy(f Figure) bool {
	if t.AtMost {
		return f.Median <= t.Bound
	}
	return f.Median >= t.Bound
}

// Modes are the forwarding modes in which a target must be met.
var Modes = []string{"dsr", "nat", "fullnat", "ipip", "gre", "gue"}

// Evaluate sets the verdict. A target is missed if any mode misses it, and met
// only if every mode that is not exempt was measured and meets it.
func (t *Target) Evaluate() {
	t.Verdict = Met
	for _, mode := range Modes {
		if slices.Contains(t.Exempt, mode) {
			continue
		}
		if f, ok := t.Modes[mode]; !ok {
			t.Verdict = NotMeasured
		} else if !t.MetBy(f) {
			t.Verdict = Missed
			return
		}
	}
}
