package plan

import (
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/worker/snapshot"
)

// sharingDelay outlasts IPv6's duplicate address detection.
const sharingDelay = 5 * time.Second

// delaySharing takes out of hostSources each SNAT address that has only just become one.
//
// Sharing an address gives its ephemeral ports to the kernel, which resets the flows that have
// them. After a link flap the host lacks its own IPv6 address for a moment, and the SNAT address is
// then its last resort. So that must last for sharingDelay, with a backend within reach.
func (p *Planner) delaySharing(hostSources []netip.Addr, snap *snapshot.Snapshot, now time.Time) []netip.Addr {
	before := p.shareAt
	p.shareAt = map[netip.Addr]time.Time{}
	return slices.DeleteFunc(hostSources, func(addr netip.Addr) bool {
		if s := p.snat[addr]; s == nil || s.shared {
			return false
		}
		reached := func(b snapshot.Backend) bool {
			return b.Load != nil && b.Addr.Is4() == addr.Is4() && b.Hop.Reach != fib.Unreachable
		}
		if !slices.ContainsFunc(snap.Backends, reached) {
			return true
		}
		at, waiting := before[addr]
		if !waiting {
			at = now.Add(sharingDelay)
		}
		if now.Before(at) {
			p.shareAt[addr] = at
		}
		return now.Before(at)
	})
}

func (p *Planner) sharingDue(now time.Time) bool {
	for _, at := range p.shareAt {
		if !now.Before(at) {
			return true
		}
	}
	return false
}
