package report

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"
)

func TestAFigureIsTheMedianAndQuartiles(t *testing.T) {
	for want, samples := range map[Figure][]float64{
		{7, 7, 7, 1}:         {7},
		{3, 2, 4, 5}:         {1000, 1, 4, 2, 3},
		{2.5, 1.75, 3.25, 4}: {4, 3, 2, 1},
	} {
		before := slices.Clone(samples)
		if got := Of(samples...); got != want || !slices.Equal(samples, before) {
			t.Errorf("Of(%v) = %v, want %v; the samples are now %v", before, got, want, samples)
		}
	}
}

func TestARatioPairsTheSamplesOfARound(t *testing.T) {
	// The ratio of the medians would be 1.
	if got, want := Ratio([]float64{2, 4, 8}, []float64{4, 8, 2}), (Figure{0.5, 0.5, 2.25, 3}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestVerdicts(t *testing.T) {
	for _, c := range []struct {
		atMost  bool
		medians []float64
		want    Verdict
	}{
		{false, []float64{1, 2, 2, 2, 2, 2}, Met},
		{false, []float64{2, 2, 2, 0.999}, Missed},
		{false, []float64{2, 2, 2}, NotMeasured},
		{false, []float64{0.5}, Missed},
		{false, nil, NotMeasured},
		{true, []float64{1, 0.5, 0.5, 0.5, 0.5, 0.5}, Met},
		{true, []float64{0.5, 1.001, 0.5, 0.5}, Missed},
	} {
		target := Target{Bound: 1, AtMost: c.atMost, Modes: map[string]Figure{}}
		for i, median := range c.medians {
			target.Modes[Modes[i]] = Of(median)
		}
		target.Evaluate()
		if target.Verdict != c.want {
			t.Errorf("%+v: %s", c, target.Verdict)
		}
	}
}

func TestATableLeavesOutWhatWasNotMeasured(t *testing.T) {
	table := Table{Columns: []Column{{"rate", "Mpps", 1}, {"lost", "lost", 0}}}
	table.Add("few", "fwd")["rate"] = Of(1, 2, 3)
	table.Add("few", "peer")
	const want = `| case | contender | Mpps          |
| ---- | --------- | ------------- |
| few  | fwd       | 2.0 (1.5–2.5) |
| few  | peer      |               |
`
	if got := markdownTable(table.cells()); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestSVGScalesBarsAndEscapesText(t *testing.T) {
	r := Report{Machine: Machine{CPU: "<A & B>"}}
	text := r.SVG([]Panel{{Bars: []Bar{{"fwd nat", Of(5)}, {"peer", Of(20)}}}, {Bars: []Bar{{"idle", Of(0)}}}})
	var svg struct {
		Rects []struct {
			Class string  `xml:"class,attr"`
			Width float64 `xml:"width,attr"`
		} `xml:"rect"`
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(text), &svg); err != nil {
		t.Fatal(err)
	}
	if bars := svg.Rects[1:]; len(bars) != 3 || bars[0].Class != "fwd" || bars[1].Class != "peer" ||
		bars[0].Width != longestBar/4.0 || bars[1].Width != longestBar || bars[2].Width != 0 {
		t.Errorf("bars: %v", bars)
	}
	if !strings.HasPrefix(svg.Texts[len(svg.Texts)-1], r.Machine.CPU) {
		t.Errorf("texts: %q", svg.Texts)
	}
}

func TestFormatShort(t *testing.T) {
	for value, want := range map[float64]string{0.456: "0.46", 9.999: "10.0", 25.14: "25.1", 99.99: "100", 4810: "4810", 23_456: "23.5k"} {
		if got := formatShort(value); got != want {
			t.Errorf("brief(%v) = %s, want %s", value, got, want)
		}
	}
}
