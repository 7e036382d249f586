package main

import (
	"flag"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/bench/internal/report"
	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
	"example.com/fwd/maglev"
)

func TestOpenLoopFigures(t *testing.T) {
	got := map[string]report.Figure{}
	addFloods(got, []rig.Flood{{Offered: 1_000_000, Forwarded: 750_000, Length: time.Second / 2}}, 500)
	want := map[string]report.Figure{
		"offered_mpps": report.Of(2), "forwarded_mpps": report.Of(1.5), "forwarded_gbits": report.Of(6), "lost_percent": report.Of(25),
	}
	if !maps.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestImplausibleTwoWorkerGainIsLeftOut(t *testing.T) {
	for gain, kept := range map[float64]bool{1.9: true, 4: false} {
		table, figures := &report.Table{}, map[string]report.Figure{}
		addTwoWorkers(table, figures, []float64{gain}, []float64{0.5}, []float64{1.5})
		if (figures[columnTwoWorkers].Median == gain) != kept || (table.Notes == nil) != kept {
			t.Errorf("a gain of %v: %v, notes %q", gain, figures, table.Notes)
		}
	}
}

func TestPercentiles(t *testing.T) {
	var times []time.Duration
	for n := 100; n >= 0; n-- {
		times = append(times, time.Duration(n)*time.Microsecond)
	}
	if p50, p99 := percentiles(times); p50 != 50 || p99 != 99 {
		t.Errorf("p50 %v, p99 %v", p50, p99)
	}
}

func TestGCPausesAreTheStopTheWorldPhases(t *testing.T) {
	const log = `{"msg":"reloaded"}
gc 7 @1.204s 0%: 0.021+1.3+0.004 ms clock, 0.086+0.1/0.5/0+0.017 ms cpu, 3->4->1 MB, 4 MB goal, 4 P
gc 8 @2.5s 11%: 12+40+0.5 ms clock, 48+0/3/0+2 ms cpu, 3->3->1 MB, 4 MB goal, 4 P
gc 9 @2.9s 11%: 0.1+`
	if got := gcPauses(log); !slices.Equal(got, []float64{0.021, 0.004, 12, 0.5}) {
		t.Errorf("got %v", got)
	}
}

func TestBalanceAndDisruption(t *testing.T) {
	before, after := []int{0, 0, 0, 1, 1, 2, 2, 3}, []int{0, 0, 0, 1, 3, 1, 3, 3}
	if got := imbalance(before, 4); got != 0.5 {
		t.Errorf("imbalance %v", got)
	}
	if moved, needlessly := disruption(before, after, 2); moved != 3.0/8 || needlessly != 1.0/8 {
		t.Errorf("moved %v, needlessly %v", moved, needlessly)
	}
}

func TestEverySlotIsLookedUpOnce(t *testing.T) {
	var backends []maglev.Backend
	for _, name := range "abcdefg" {
		backends = append(backends, maglev.Backend{Name: string(name), Weight: 1})
	}
	table, err := maglev.New(backends, len(backends))
	if err != nil {
		t.Fatal(err)
	}
	if owners := slotOwners(table, len(backends)); imbalance(owners, len(backends)) != 0 {
		t.Errorf("owners %v", owners)
	}
}

func TestAPanelShowsOneCase(t *testing.T) {
	table := &report.Table{Name: "loop"}
	r := &report.Report{Tables: []*report.Table{table, {Name: "tcp"}}}
	for _, c := range []struct{ added, shown int }{{1_000, 1_000}, {200_000, 200_000}, {1_000_000, 200_000}} {
		table.Add(caseName(c.added), "fwd nat")[columnMpps] = report.Of(float64(c.added))
		got := panels(r)
		if len(got) != 1 || got[0].Case != caseName(c.shown) || len(got[0].Bars) != 1 || got[0].Bars[0].Median != float64(c.shown) {
			t.Errorf("%+v: %+v", c, got)
		}
	}
}

func TestFlagsChooseLoads(t *testing.T) {
	for line, want := range map[string][]load{
		"-traffic udp":               {udp(1_000), udp(200_000)},
		"-traffic udp6,syn":          {udp6(200_000), synFlood},
		"-traffic udp,syn -flows 2k": {udp(2_000), synFlood},
		"-traffic denied6":           {{wire.Traffic{Kind: wire.Denied, IPv6: true}, 1_000}},
	} {
		o, err := parseOptions(flag.NewFlagSet("bench", flag.ContinueOnError), strings.Fields(line))
		if got := o.chosenLoads(trafficLoads); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %v, %v", line, got, err)
		}
	}
}

func TestTheXDPLoopChoosesTheBound(t *testing.T) {
	for xdpLoop, want := range map[float64]report.Verdict{9.9: report.Met, 10: report.Missed} {
		table := &report.Table{Name: "traffic"}
		table.Add(udp(1_000).name(), rig.XDPLoop)[columnMpps] = report.Of(xdpLoop)
		table.Add(udp(1_000).name(), "fwd ipip default")[ratioColumn("peer")] = report.Of(1.7)
		b := bench{options: options{sections: []string{"traffic"}}, report: report.Report{Tables: []*report.Table{table}}}
		b.addOutsideTargets("peer")
		if got := b.report.Targets[0]; got.Verdict != want {
			t.Errorf("at %v Mpps: %+v", xdpLoop, got)
		}
	}
}

func TestFlagsWithoutEffectAreRefused(t *testing.T) {
	for line, wantErr := range map[string]string{
		"-hold nat+pipeline2 -cpuprofile p":             "",
		"-sections tcp,open -flows 2k":                  "",
		"-hold nat -cpuprofile p":                       "hold a pipeline",
		"-sections loop -cpuprofile p":                  "needs the pipeline section",
		"-sections loop -pktgen":                        "needs the open section",
		"-sections tcp -flows 1k":                       "no effect",
		"-sections maglev -modes nat":                   "no effect",
		"-sections failover -rounds 3":                  "no effect",
		"-hold xdp -rounds 3":                           "no effect",
		"-hold peer -contender peer=true -traffic syn6": "",
		"-hold nat+on_change":                           "-hold takes",
		"-hold nat+pipeline -traffic syn":               "only udp",
		"-sections loop -traffic syn":                   "needs the traffic section",
		"-sections loop -contender peer=true":           "needs the traffic section",
		"-contender xdp=true":                           "no other contender",
	} {
		flags := flag.NewFlagSet("bench", flag.ContinueOnError)
		flags.SetOutput(io.Discard)
		_, err := parseOptions(flags, strings.Fields(line))
		if (err == nil) != (wantErr == "") || err != nil && !strings.Contains(err.Error(), wantErr) {
			t.Errorf("%s: %v", line, err)
		}
	}
}
