package main

import (
	"slices"

	"example.com/fwd/bench/internal/report"
)

// chartPanels are the headline figures, where fwd loses as well as where it wins.
var chartPanels = []struct {
	title, unit, section, column string
	preferredCase                string // if it was not measured, the section's first case is shown
	lowerIsBetter                bool
}{
	{"Forwarding over veth, one core", "Mpps", "loop", columnMpps, caseName(200_000), false},
	{"The same by default, with XDP", "Mpps", "traffic", columnMpps, caseName(200_000), false},
	{"The pipeline alone, in memory", "ns a packet", "pipeline", columnNanoseconds, caseName(1_000_000), true},
	{"TCP round trip, median", "µs", "tcp", columnP50, tcpCase, true},
	{"New TCP connections", "per second", "tcp", columnConnections, tcpCase, false},
	{"One iperf3 stream", "Gbit/s", "tcp", columnGbits, tcpCase, false},
}

// panels picks from a report those of the chart's panels that were measured.
func panels(r *report.Report) (measured []report.Panel) {
	for _, p := range chartPanels {
		at := slices.IndexFunc(r.Tables, func(t *report.Table) bool { return t.Name == p.section && len(t.Rows) > 0 })
		if at < 0 {
			continue
		}
		rows := r.Tables[at].Rows
		shown := rows[max(slices.IndexFunc(rows, func(row report.Row) bool { return row.Case == p.preferredCase }), 0)].Case
		panel := report.Panel{Title: p.title, Case: shown, Unit: p.unit, LowerIsBetter: p.lowerIsBetter}
		for _, row := range rows {
			if figure, ok := row.Figures[p.column]; ok && row.Case == shown {
				panel.Bars = append(panel.Bars, report.Bar{Name: row.Contender, Figure: figure})
			}
		}
		if len(panel.Bars) > 0 {
			measured = append(measured, panel)
		}
	}
	return measured
}
