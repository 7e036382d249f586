package dataplane_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/trace"
)

func (r *rig) trace(filter string) *trace.Tap {
	r.t.Helper()
	parsed, err := trace.ParseFilter(filter)
	if err != nil {
		r.t.Fatal(err)
	}
	tap := trace.NewTap(trace.Options{Filter: parsed, SnapLength: 2048}, 1)
	r.Pipeline.SetTraceLanes(tap.Lanes)
	return tap
}

func reasonOf(p trace.Entry) string {
	reason, _ := dataplane.CounterNames().Of(p.Drop, p.Events)
	return reason
}

func TestATraceShowsEachFrameWithAllThatItCaused(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		f := s.start(t).open(packet.UDP, 4000)
		plain, parts := f.request(0, "plain").IP(), frames.Fragments(f.request(0, "").WithSize(1200).IP(), 1, 800)
		batch := [][]byte{plain, plain[:21], parts[0], parts[1], plain}
		reasons, sizes := []string{"", "malformed", "", "", ""}, []int{2, 1, 1, 3, 2}
		tap := f.trace("")
		sent := f.feed(front, batch...)
		entries, lost := tap.Take()
		if len(entries) != len(batch) || lost != 0 {
			t.Fatalf("%d passages, and %d lost", len(entries), lost)
		}
		for i, p := range entries {
			if reasonOf(p) != reasons[i] || len(p.Packets) != sizes[i] || !bytes.Equal(p.Packets[0].Bytes, f.frame(front, batch[i])) {
				t.Fatalf("passage %d is %+v", i, p)
			}
			for _, out := range p.Packets[1:] {
				if out.Port != back || !bytes.Equal(out.Bytes, sent[0].Bytes) {
					t.Fatalf("passage %d shows %+v, but %x was sent", i, out, sent[0])
				}
				sent = sent[1:]
			}
		}
		if _, events := dataplane.CounterNames().Of(entries[3].Drop, entries[3].Events); !slices.Equal(events, []string{"reassembled", "fragmented"}) {
			t.Errorf("the last fragment's events are %v", events)
		}

		f.Congested = true
		f.feed(front, plain)
		entries, _ = tap.Take()
		if len(entries) != 1 || reasonOf(entries[0]) != "tx_ring_full" || len(entries[0].Packets) != 1 {
			t.Errorf("with a full ring: %+v", entries)
		}
		f.Congested = false
		f.Pipeline.SetTraceLanes(nil)
		f.only(f.feed(front, plain))
		entries, _ = tap.Take()
		if len(entries) != 0 {
			t.Errorf("after the end: %+v", entries)
		}
	})
}

func TestAFilterSeesPacketsBeforeAndAfterRewriting(t *testing.T) {
	r := setups("fullnat")[0].start(t)
	for filter, want := range map[string]int{"src " + r.client.String(): 2, "dst port 8080": 2, "host " + r.snat.String(): 3, "syn": 2, "udp": 0} {
		tap := r.trace(filter)
		r.open(packet.TCP, uint16(4000+r.Flows.Len()))
		if entries, _ := tap.Take(); len(entries) != want {
			t.Errorf("%q shows %d of the handshake's packets, want %d", filter, len(entries), want)
		}
	}
}

func TestATraceNeverAllocates(t *testing.T) {
	f := setups("fullnat")[0].start(t).open(packet.TCP, 4000)
	tap := f.trace("not (udp or net 10.9.0.0/16) and portrange 1-100")
	batch := slices.Repeat([][]byte{f.frame(front, f.request(ack, "data").IP()), f.frame(front, f.flow(packet.TCP, 4001).request(ack, "").IP())}, 600)
	f.expectNoAllocation(func() { f.Feed(front, batch...) }, "no_flow")
	if entries, lost := tap.Take(); len(entries) == 0 || lost == 0 {
		t.Errorf("%d passages were kept and %d lost, want some of each", len(entries), lost)
	}
}

func TestAKilledFlowIsResetAtBothEnds(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		r := s.start(t)
		f, p := r.open(packet.TCP, 4000), r.Pipeline
		record, tap := p.Records()[0], r.trace("rst")
		if !p.Kill(&record) {
			t.Fatal("the flow was not found")
		}
		r.expectFlows(0)
		r.expectCounted(counts{"flows_reset": 1})
		resets, _ := tap.Take()
		if len(resets) == 0 || resets[0].Packets[0].Destination() != f.from || resets[0].Packets[0].Seq != f.backendSeq {
			t.Fatalf("the client got %+v", resets)
		}
		if !s.tunnels() && (len(resets) != 2 || resets[1].Packets[0].Port != back || resets[1].Packets[0].Seq != f.clientSeq) {
			t.Fatalf("the backend got %+v", resets[1:])
		}
		r.Advance(time.Millisecond)
		r.open(packet.TCP, 4001)
		if p.Records()[0].Slot != record.Slot || p.Kill(&record) {
			t.Error("the next flow should have the slot, and be spared")
		}
	})
}
