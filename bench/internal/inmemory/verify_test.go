package inmemory

import (
	"fmt"
	"slices"
	"testing"

	"example.com/fwd/bench/internal/rig"
	"example.com/fwd/bench/internal/wire"
)

// isFree reports whether a byte of a frame has several right values.
func isFree(c Case, at int) bool {
	if _, tunnel := shimSizes[c.Mode]; tunnel && c.IPv6 {
		return slices.Contains([]int{1, 2, 3, offHopLimit}, at-ethernetSize) // the flow label
	}
	return c.Mode == wire.DSR && at == 5 || // it alone names the backend
		c.Mode == wire.GUE && (at-ethernetSize)/2 == offSourcePort/2
}

func TestVerifierAcceptsOnlyTheCorrectRewrite(t *testing.T) {
	var cases []Case
	for _, mode := range []wire.Rewrite{wire.DSR, wire.NAT, wire.FullNAT, wire.IPIP, wire.GRE, wire.GUE} {
		cases = append(cases, Case{Mode: mode, Flows: 16}, Case{Mode: mode, Flows: 16, IPv6: true})
	}
	for _, c := range cases {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			p := &Pipelines{Case: c}
			if err := p.buildBalancer(1024, []int{0}); err != nil {
				t.Fatal(err)
			}
			defer p.Close()
			w := p.workers[0]
			w.order = wire.Sequential(p.Flows)
			w.prepare(p.Flows)
			if err := w.forward(); err != nil {
				t.Fatal(err)
			}
			const flow = 5
			frame := w.sent[flow].Buf[w.sent[flow].Start:w.sent[flow].End]
			if w.verifier.accepts(frame, flow+1) || w.verifier.accepts(frame[:len(frame)-1], flow) {
				t.Error("accepted another flow's frame, or a short one")
			}
			for _, other := range cases {
				if newVerifier(other).accepts(frame, flow) != (other == c) {
					t.Errorf("the judge of %v is wrong", other)
				}
			}
			for bit := range 8 * len(frame) {
				damaged := slices.Clone(frame)
				damaged[bit/8] ^= 1 << (bit % 8)
				if w.verifier.accepts(damaged, flow) && !isFree(c, bit/8) {
					t.Errorf("accepted damage to byte %d", bit/8)
				}
			}
		})
	}
}

func TestRepliesAreToTheOtherWorkersRequests(t *testing.T) {
	p := &Pipelines{Case: Case{Mode: wire.FullNAT, Flows: 4 * BatchSize, Traffic: Bidirectional}}
	cpus, err := rig.ChooseCPUs()
	if err == nil {
		err = p.buildBalancer(1024, []int{cpus.Measured, cpus.Measured})
	}
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	if err := p.fill(t.Context(), p.Flows); err != nil {
		t.Fatal(err)
	}
	w, asked := p.workers[1], slices.Clone(p.workers[0].flows)
	w.prepare(BatchSize)
	if err := w.forward(); err != nil || !slices.Equal(w.flows, asked) {
		t.Fatalf("replies to %v, of %v: %v", w.flows, asked, err)
	}
	if f := w.sent[0]; w.acceptsReply(f.Buf[f.Start:f.End], w.flows[1]) {
		t.Error("accepted another flow's reply")
	}
}
