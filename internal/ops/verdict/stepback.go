package verdict

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/pool"
)

// A node that still serves, but not everything or only by panic, steps back for a peer whose
// faults are a strict subset of its own. That order has no cycle, so the best node stays.

// reportDelay is how long a peer's news may take to arrive.
const reportDelay = time.Second

func faultsOf(use poolUse, p pool.Condition, group pool.GroupCondition, l level) (faults fleet.Faults) {
	if l != live {
		return fleet.Unserved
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
	s.Ready = node.Ready && (j.cfg.BGP == nil || down < len(j.cfg.BGP.Peers))
	s.SessionDown, s.VIPsElsewhere = down > 0, j.Packets.VIPsElsewhere && j.cfg.BGP == nil
	return s
}

// outdone compares address by address with bgp. Without it, traffic moves only as a whole.
func (j *judge) outdone() map[netip.Addr]time.Duration {
	own, found := j.standing.Faults, map[netip.Addr]time.Duration{}
	for _, peer := range j.Peers {
		worse := excess(peer.Faults, own)
		if !peer.Ready || peer.SessionDown || peer.Layout != j.standing.Layout || j.cfg.BGP == nil && len(worse) > 0 {
			continue
		}
		for addr, pools := range excess(own, peer.Faults) {
			for _, name := range pools {
				if worse[addr] == nil {
					found[addr] = max(found[addr], j.Pools[name].Spread+reportDelay)
				}
			}
		}
	}
	return found
}

// excess lists the pools that have a fault in a which they lack in b.
func excess(a, b map[netip.Addr]map[string]fleet.Faults) map[netip.Addr][]string {
	more := map[netip.Addr][]string{}
	for addr, pools := range a {
		for name, faults := range pools {
			if faults&^b[addr][name] != 0 {
				more[addr] = append(more[addr], name)
			}
		}
	}
	return more
}

func (j *judge) stepBack(ceded []netip.Addr, anyKept bool) []admin.Reason {
	if len(ceded) == 0 {
		return nil
	}
	reason := admin.Failure
	if anyKept && j.cfg.BGP != nil {
		reason = admin.Weakness
	}
	return []admin.Reason{reason("peer_better", "this node steps back, since a peer serves at %s what it cannot; see `fwd status`, and check the way to the backends", ceded[0])}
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
