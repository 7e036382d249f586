package verdict

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/pool"
)

// A node that still serves, but not everything or only by panic, steps back for a peer whose
// faults are a strict subset of its own. That order has no cycle, so the best node stays. One that
// has lost only some backends steps back for peers that have lost none, and are no worse otherwise.

const (
	// reportDelay is how long a peer's news may take to arrive.
	reportDelay = time.Second
	// takeoverTimeout is how long the floating VIPs may be on no host before a node returns.
	takeoverTimeout = 5 * time.Second
)

func faultsOf(use poolUse, p pool.Condition, group pool.GroupCondition, l level) (faults fleet.Faults) {
	if l != live {
		return fleet.Unserved
	}
	if group.Misses {
		faults |= fleet.MissesSome
	}
	if group.Lost {
		faults |= fleet.LostSome
	}
	if group.Passing == 0 {
		faults |= fleet.NoneHealthy
	}
	if !use.packets && (!p.IPv4.CutOff || !p.IPv6.CutOff) {
		return faults // a request, unlike a flow, can take the other family
	}
	if p.IPv4.CutOff && p.IPv4.Members > 0 && use.family != ipv6 {
		faults |= fleet.CutOffIPv4
	}
	if p.IPv6.CutOff && p.IPv6.Members > 0 && use.family != ipv4 {
		faults |= fleet.CutOffIPv6
	}
	return faults
}

// noteStanding records how a pool fares at an address.
func (j *judge) noteStanding(addr netip.Addr, use poolUse, hostFails bool) {
	s, bytes, faults := &j.standing, addr.As16(), j.rate(use).faults
	s.Layout += xxhash.Sum64(bytes[:]) * xxhash.Sum64String(use.pool)
	if hostFails {
		faults = fleet.Unserved
	}
	if faults&fleet.LostSome != 0 {
		j.lostAt[addr] = use.pool
	}
	if faults == 0 {
		return
	}
	if s.Faults[addr] == nil {
		s.Faults[addr] = map[string]fleet.Faults{}
	}
	s.Faults[addr][use.pool] |= faults
}

func (j *judge) standingOf(node admin.Node) fleet.Standing {
	s, down := j.standing, 0
	for _, reason := range j.Weaknesses {
		if reason.Code == "bgp_session" {
			down++
		}
	}
	routed := j.cfg.BGP == nil || down < len(j.cfg.BGP.Peers)
	s.Ready, s.SteppedBack = routed && node.Ready, routed && !node.Ready && failsOnlyBy(node, "peer_better")
	s.Yields = s.SteppedBack && !j.gravelyOutdone
	s.SessionDown, s.VIPsElsewhere = down > 0, j.Packets.VIPsElsewhere && j.cfg.BGP == nil
	return s
}

// outdone returns the addresses at which peers do better, and how long that must last.
func (j *judge) outdone() map[netip.Addr]time.Duration {
	found, free := map[netip.Addr]time.Duration{}, map[netip.Addr]int{}
	nodes, floats := 1, j.Packets.VIPsElsewhere && j.cfg.BGP == nil
	for _, peer := range j.Peers {
		// One that has stepped back is proof of a still better one, which this node may not hear.
		if peer.Layout != j.standing.Layout || !peer.Ready && !peer.SteppedBack {
			continue
		}
		if peer.Ready || peer.Yields {
			nodes, floats = nodes+1, floats || peer.VIPsElsewhere
		}
		drawbacks := j.drawbacksOf(peer)
		for addr, pools := range j.standing.Faults {
			theirs := drawbacks[j.movesWith(addr)]
			if peer.SessionDown || theirs&fleet.Unserved != 0 {
				continue
			}
			// A peer that is only the first to see a backend die does not call this node back.
			if peer.Ready && (theirs == 0 || theirs == fleet.MissesSome && j.Settled[addr]) {
				free[addr]++
			}
			for name, faults := range pools {
				if faults&fleet.Unserved&^peer.Faults[addr][name] != 0 {
					found[addr], j.gravelyOutdone = max(found[addr], j.Pools[name].Spread+reportDelay), true
				}
			}
		}
	}
	for addr := range j.lostAt {
		// One node carries all of a floating VIP's traffic, so there is no capacity to guard.
		if 2*free[addr] >= nodes || floats && free[addr] > 0 {
			found[addr] = reportDelay // the fault has lasted for Spread already
		}
	}
	return found
}

// movesWith is the same for addresses that change nodes together, as all do without bgp.
func (j *judge) movesWith(addr netip.Addr) netip.Addr {
	if j.cfg.BGP == nil {
		return netip.Addr{}
	}
	return addr
}

// drawbacksOf returns a peer's mild faults, and those others that this node lacks, by movesWith.
func (j *judge) drawbacksOf(peer *fleet.Standing) map[netip.Addr]fleet.Faults {
	drawbacks := map[netip.Addr]fleet.Faults{}
	for addr, pools := range peer.Faults {
		for name, faults := range pools {
			drawbacks[j.movesWith(addr)] |= faults &^ (j.standing.Faults[addr][name] & fleet.Unserved)
		}
	}
	return drawbacks
}

// stepBack also explains a node that should step back, and may not.
func (j *judge) stepBack(ceded []netip.Addr, anyKept bool) (reasons []admin.Reason) {
	reason := admin.Failure
	if anyKept && j.cfg.BGP != nil {
		reason = admin.Weakness
	}
	if len(ceded) > 0 {
		reasons = append(reasons, reason("peer_better", "this node steps back, since a peer serves at %s what it cannot; see `fwd status`, and check the way to the backends", ceded[0]))
	}
	for _, addr := range slices.SortedFunc(maps.Keys(j.lostAt), netip.Addr.Compare) {
		if !hasAddr(ceded, addr) {
			return append(reasons, admin.Weakness("backends_lost", "pool %s has backends that are silent here and up for a peer, "+
				"and this node does not step back while too few peers can take over; see `fwd status %[1]s`, and check the way to them", j.lostAt[addr]))
		}
	}
	return reasons
}

// Standing returns that of the latest verdict. Before the first, the node is not ready.
func (k *Keeper) Standing() fleet.Standing {
	if v := k.Current(); v != nil {
		return v.standing
	}
	return fleet.Standing{}
}

// SetPeers judges with the standings of the peers that report.
func (k *Keeper) SetPeers(peers []*fleet.Standing) { k.change(func() { k.peers = peers }) }

// stepBackTimes says when the node steps back from each address. It waits because a backend's
// failure reaches the nodes one by one, and the first to notice is no worse than the others.
type stepBackTimes map[netip.Addr]time.Time

func (t stepBackTimes) settled(now time.Time) map[netip.Addr]bool {
	settled := map[netip.Addr]bool{}
	for addr, at := range t {
		settled[addr] = !now.Before(at)
	}
	return settled
}

func (t stepBackTimes) after(v *Verdict, eager bool, now time.Time) stepBackTimes {
	next := stepBackTimes{}
	for addr, wait := range v.outdone {
		next[addr] = cmp.Or(t[addr], now.Add(wait))
		if eager {
			next[addr] = now
		}
	}
	return next
}

// vacancyAfter says since when the floating VIPs have been left to peers of which none takes them,
// as when their keepalived is stopped. It outlasts the node's return, or that would repeat.
func (k *Keeper) vacancyAfter(v *Verdict, now time.Time) time.Time {
	if len(v.outdone) == 0 || slices.ContainsFunc(k.peers, func(peer *fleet.Standing) bool { return !peer.VIPsElsewhere }) {
		return time.Time{}
	} else if v.standing.VIPsElsewhere {
		return cmp.Or(k.vacantSince, now)
	} else if k.Standing().VIPsElsewhere && now.Sub(k.vacantSince) > 3*takeoverTimeout {
		return time.Time{} // they come so late that they were with a peer which this node does not hear
	}
	return k.vacantSince
}
