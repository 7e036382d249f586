package dataplane_test

import (
	"bytes"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/reassembly"
)

func large(s frames.Segment) frames.Segment {
	s.MayFragment = true
	return s.WithSize(3000)
}

func TestFragmentsArriveInAnyOrder(t *testing.T) {
	each(t, setups(), func(t *testing.T, s setup) {
		f, once := s.start(t).open(packet.UDP, 4000), counts{"reassembled": 1, "fragmented": 1}
		request, reply := large(f.request(0, "")), f.reply(0, "")
		if s.translates() {
			reply = large(reply)
		}
		for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
			parts := frames.Fragments(request.IP(), 7, 1200)
			f.expect(f.feed(front, parts[order[0]], parts[order[1]]), nil)
			f.expectInFragments(f.feed(front, parts[order[2]]), 1500, request)
			f.expectCounted(once)
			if !s.translates() {
				continue
			}
			parts = frames.Fragments(reply.IP(), 7, 1200)
			if got := f.inner(f.feed(back, parts[order[0]], parts[order[1]], parts[order[2]])); !bytes.Equal(frames.Reassemble(got), f.atClient(reply).IP()) {
				t.Fatalf("in order %v the client got %x", order, got)
			}
			f.expectCounted(once)
		}
		f.expectFlows(1)
	})
}

func TestBadFragmentsAreDroppedByName(t *testing.T) {
	each(t, setups("nat"), func(t *testing.T, s setup) {
		f := s.start(t).flow(packet.UDP, 4000)
		ip := large(f.request(0, "")).IP()
		parts := frames.Fragments(ip, 1, 1200)
		f.expect(f.feed(front, parts[0], parts[1], parts[1]), counts{"fragment_duplicate": 1})
		f.expect(f.Advance(reassembly.Timeout*2), counts{"fragment_incomplete": 2})

		f.expect(f.feed(front, parts[0], frames.Fragment(ip, 1, 1192, 1600), parts[1], parts[2]), counts{"fragment_overlap": 4})
		f.expect(f.feed(front, frames.Fragment(ip, 2, 0, 1201)), counts{"malformed": 1})
		f.expectFlows(0)
	})
}

func TestFragmentsKeepTheSendersIDUnlessTranslated(t *testing.T) {
	each(t, setups("fullnat", "dsr", "gue"), func(t *testing.T, s setup) {
		s.network[back].MTU = 1400
		f, ids := s.start(t).open(packet.UDP, 4000), map[uint16]bool{}
		note := func(packets ...[]byte) {
			parts, at := f.inner(f.feed(front, packets...)), map[family]int{ipv4: 4, ipv6: 46}[s.family]
			if len(parts) < 2 {
				t.Fatalf("the backend got %x", parts)
			}
			ids[be.Uint16(parts[0][at:])] = true
		}
		for range 8 {
			note(frames.Fragments(large(f.request(0, "")).IP(), 7, 1200)...)
			if s.family == ipv4 {
				request := f.request(0, "")
				request.MayFragment = true
				ip := request.WithSize(1500).IP()
				be.PutUint16(ip[4:], 7)
				note(frames.FixChecksums(ip))
			}
		}
		if kept := len(ids) == 1 && ids[7]; kept == s.translates() {
			t.Errorf("the backend got the IDs %v", ids)
		}
	})
}
