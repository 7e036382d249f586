package conflict

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/pool/lookup"
	"example.com/fwd/internal/sys/concurrent"
)

const lookupTimeout = 2 * time.Second

// witnesses tells who is behind a MAC, by the other addresses for which it answers.
type witnesses struct {
	cfg      *config.Config
	routes   *fib.Table
	own      []net.Interface
	gateways map[netip.Addr]bool
	// vips has the listen addresses. The value is set if backends have the address too.
	vips map[netip.Addr]bool

	peers, backends map[[6]byte]bool
	answers         map[hostaddr.Question][]hostaddr.Claim
}

func newWitnesses(cfg *config.Config, routes *fib.Table) *witnesses {
	w := &witnesses{cfg: cfg, routes: routes, vips: map[netip.Addr]bool{}, peers: map[[6]byte]bool{}, backends: map[[6]byte]bool{}}
	w.gateways = routes.Gateways()
	w.own, _ = net.Interfaces() // without them, only another link of this host could be mistaken
	for _, service := range cfg.PacketTier().Services {
		for _, listen := range service.Listen {
			w.vips[listen.Addr] = w.vips[listen.Addr] || !service.Mode.IsNAT()
		}
	}
	return w
}

// suspicion is the level of a claim by a host that nothing is known of.
func (w *witnesses) suspicion(probe hostaddr.Question) Level {
	_, isVIP := w.vips[probe.Addr]
	_, onLink := w.routes.SubnetOf(probe.Addr)
	switch fleet := w.cfg.Fleet; {
	case !w.cfg.Dataplane.ManageAddresses && !w.routes.IsLocal(probe.Addr): // a standby
		return Shared
	case onLink && (!isVIP || fleet == nil && w.cfg.BGP == nil && w.cfg.Dataplane.ManageAddresses):
		return Certain
	case fleet == nil && w.cfg.BGP == nil:
		return Doubtful
	case onLink && fleet != nil: // the peers' MACs are known only on the link of their addresses
		if at, ok := w.routes.SubnetOf(fleet.Listen.Addr()); ok && w.routes.Links[at].Index == probe.Link.Index {
			return Doubtful
		}
	}
	return Shared
}

// decoys are two addresses near the probed one, in its subnet, that no single host has a reason to
// answer for. There are none in IPv6, where a proxy says what it is, or if the subnet has no two to spare.
func (w *witnesses) decoys(probe hostaddr.Question) (both []hostaddr.Question) {
	if !probe.Addr.Is4() {
		return nil
	}
	const stride = 0x15 // odd, so that it reaches every address
	subnet := w.neighbourhood(probe.Addr)
	mask := byte(1)<<(32-subnet.Bits()) - 1
	for i := range mask {
		addr := flip(probe.Addr, (i+1)*stride&mask)
		_, isVIP := w.vips[addr]
		isEdge := !subnet.Contains(addr.Prev()) || !subnet.Contains(addr.Next())
		if isEdge || isVIP || w.gateways[addr] || w.routes.IsLocal(addr) || slices.Contains(w.cfg.Dataplane.SNAT, addr) {
			continue
		}
		both = append(both, hostaddr.Question{Link: probe.Link, Addr: addr})
		if len(both) == 2 {
			return both
		}
	}
	return nil
}

// neighbourhood returns the /26 around an IPv4 address, or its subnet if that is smaller.
func (w *witnesses) neighbourhood(addr netip.Addr) netip.Prefix {
	const widest = 26
	link, onLink := w.routes.SubnetOf(addr)
	isNeighbour := func(flipped byte) bool {
		at, ok := w.routes.SubnetOf(flip(addr, flipped))
		return ok && at == link
	}
	for bits := 31; onLink && bits > widest; bits-- {
		// Two addresses of the other half are tried, since one may be the broadcast address.
		if half := byte(1) << (32 - bits); !isNeighbour(half) && !isNeighbour(half|1) {
			return netip.PrefixFrom(addr, bits)
		}
	}
	return netip.PrefixFrom(addr, widest)
}

func flip(addr netip.Addr, lastBits byte) netip.Addr {
	octets := addr.As4()
	octets[3] ^= lastBits
	return netip.AddrFrom4(octets)
}

// isProxy reports whether a claim is made on another's behalf. A host that answers for both decoys
// is taken to answer for all addresses.
func (w *witnesses) isProxy(probe hostaddr.Question, claim hostaddr.Claim) bool {
	ignores := func(decoy hostaddr.Question) bool {
		return !slices.ContainsFunc(w.answers[decoy], func(c hostaddr.Claim) bool { return c.MAC == claim.MAC })
	}
	decoys := w.decoys(probe)
	return claim.Proxied || len(decoys) > 0 && !slices.ContainsFunc(decoys, ignores)
}

// ask learns what judge needs to know of some claims.
func (w *witnesses) ask(ctx context.Context, claims map[hostaddr.Question][]hostaddr.Claim, wait time.Duration) (err error) {
	var questions []hostaddr.Question
	anyVIP, anyDirect := false, false
	for probe := range claims {
		if w.suspicion(probe) == Shared {
			continue
		}
		direct, isVIP := w.vips[probe.Addr]
		anyVIP, anyDirect = anyVIP || isVIP, anyDirect || direct
		questions = append(questions, w.decoys(probe)...)
	}
	var peers, backends []hostaddr.Question
	if anyVIP {
		peers = w.questionsFor(ctx, w.peerNames())
	}
	if anyDirect {
		backends = w.questionsFor(ctx, w.directBackendNames())
	}
	w.answers, err = hostaddr.Ask(slices.Concat(questions, peers, backends), wait)
	w.noteMACs(w.peers, peers)
	w.noteMACs(w.backends, backends)
	return err
}

func (w *witnesses) noteMACs(macs map[[6]byte]bool, questions []hostaddr.Question) {
	for _, q := range questions {
		for _, claim := range w.answers[q] {
			macs[claim.MAC] = true
		}
	}
}

func (w *witnesses) judge(probe hostaddr.Question, claim hostaddr.Claim) Level {
	direct, isVIP := w.vips[probe.Addr]
	switch {
	case slices.ContainsFunc(w.own, func(i net.Interface) bool { return bytes.Equal(i.HardwareAddr, claim.MAC[:]) }),
		w.isProxy(probe, claim),
		direct && w.backends[claim.MAC]:
		return Free
	case isVIP && w.peers[claim.MAC]:
		return Shared
	}
	return w.suspicion(probe)
}

func (w *witnesses) peerNames() (names []lookup.Query) {
	if w.cfg.Fleet == nil {
		return nil
	}
	for _, peer := range w.cfg.Fleet.Peers {
		host, _, _ := net.SplitHostPort(peer)
		names = append(names, lookup.Query{Name: host})
	}
	return names
}

func (w *witnesses) directBackendNames() (names []lookup.Query) {
	direct := map[string]bool{}
	for _, service := range w.cfg.PacketTier().Services {
		direct[service.Pool] = direct[service.Pool] || !service.Mode.IsNAT()
	}
	for _, pool := range w.cfg.Pools {
		for _, backend := range pool.Backends {
			switch {
			case !direct[pool.Name]:
			case backend.Host != "":
				names = append(names, lookup.Query{Name: backend.Host, SRV: backend.SRV})
			default:
				names = append(names, lookup.Query{Name: backend.Addr.String()})
			}
		}
	}
	return names
}

// questionsFor asks for those of some hosts that are neighbours.
func (w *witnesses) questionsFor(ctx context.Context, names []lookup.Query) (questions []hostaddr.Question) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	resolver := lookup.New()
	resolve := func(name lookup.Query) []lookup.Record {
		if addr, err := netip.ParseAddr(name.Name); err == nil {
			return []lookup.Record{{Addr: addr}}
		}
		return resolver.Resolve(ctx, name).Records
	}
	for _, record := range slices.Concat(concurrent.Map(names, resolve)...) {
		at, onLink := w.routes.OnLink(record.Addr)
		if !onLink || !w.routes.Links[at].Up {
			continue
		}
		q := hostaddr.Question{Link: &w.routes.Links[at], Addr: record.Addr}
		if q.Addr.Is6() { // or else a host that is just starting would give its address up
			q.From, _ = w.routes.Source(q.Addr)
		}
		questions = append(questions, q)
	}
	return questions
}
