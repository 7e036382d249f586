package dataplane_test

import (
	"net/netip"
	"testing"

	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

// refuse answers one more datagram of the flow with port unreachable from sender.
func (f *flow) refuse(sender netip.Addr) {
	f.feed(back, fresh.ICMPError(frames.PortUnreachable, 0, sender, f.atBackend(f.request(0, "lost")).IP()))
	f.expectCounted(counts{"icmp_relayed": 1})
}

func TestOnlyTheBackendsPortUnreachableIsAFailure(t *testing.T) {
	each(t, setups("nat", "fullnat"), func(t *testing.T, s setup) {
		r := s.start(t)
		f := r.open(packet.UDP, 4000)
		f.refuse(simulate.Router(back, s.vip))
		r.feed(front, fresh.ICMPError(frames.PortUnreachable, 0, s.backend, f.atClient(f.reply(0, "lost")).IP()))
		r.expectCounted(counts{"icmp_relayed": 1})
		r.expectFailures(0)
		f.refuse(s.backend)
		f.refuse(s.backend)
		r.open(packet.TCP, 4000) // which says nothing of UDP
		r.expectFailures(2)
	})
}
