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
	cfg    *config.Config
	routes *fib.Table
	own    []net.Interface
	// vips has the listen addresses. The value is set if backends have the address too.
	vips map[netip.Addr]bool

	peers, backends map[[6]byte]bool
	answers         map[hostaddr.Question][]hostaddr.Claim
}

func newWitnesses(cfg *config.Config, routes *fib.Table) *witnesses {
	w := &witnesses{cfg: cfg, routes: routes, vips: map[netip.Addr]bool{}, peers: map[[6]byte]bool{}, backends: map[[6]byte]bool{}}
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

// decoys are addresses near the probed one. A host that answers for both is taken to answer for all.
func decoys(probe hostaddr.Question) (both []hostaddr.Question) {
	for _, flipped := range []byte{0x15, 0x2a} {
		addr := probe.Addr.As4()
		addr[3] ^= flipped
		both = append(both, hostaddr.Question{Link: probe.Link, Addr: netip.AddrFrom4(addr)})
	}
	return both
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
		if probe.Addr.Is4() {
			questions = append(questions, decoys(probe)...)
		}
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
	ignores := func(decoy hostaddr.Question) bool {
		return !slices.ContainsFunc(w.answers[decoy], func(c hostaddr.Claim) bool { return c.MAC == claim.MAC })
	}
	switch {
	case slices.ContainsFunc(w.own, func(i net.Interface) bool { return bytes.Equal(i.HardwareAddr, claim.MAC[:]) }),
		claim.Proxied, probe.Addr.Is4() && !slices.ContainsFunc(decoys(probe), ignores),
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
