// Package verdict decides whether fwd is well: for each service and address family, and for
// the node. `fwd ready`, the probes, the metrics, BGP, the status and the dashboard only show
// what it decides.
//
// Start at Judge in verdict.go, a pure function. A Keeper (keeper.go) holds its latest result.
package verdict

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/fleet"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4"
	"example.com/fwd/internal/pool"
)

// maxReasonsOfAKind bounds what the node repeats of its services' reasons.
const maxReasonsOfAKind = 3

// Facts are what the components report. They say what is so, and not what follows from it.
type Facts struct {
	Pools   map[string]pool.Condition
	Packets l4.Facts
	// ServiceWeaknesses, by service, and Weaknesses are reasons for the node to be degraded.
	ServiceWeaknesses map[string][]admin.Reason
	Weaknesses        []admin.Reason
	Drained           bool
	Evidence          Evidence

	// A Keeper adds the rest.

	// Holds say why a node that has just started should not attract traffic yet.
	Holds []string
	// Refusal says why the node must leave the traffic to a peer that refuses it.
	Refusal                            string
	Stopping, WorkersHung, LoopStalled bool
	// Served is that of the previous verdict. AllServed stands for it after an upgrade.
	Served    []netip.Addr
	AllServed bool
	// Peers are the standings of those that report. The node steps back from an address at which
	// one does better if it is in Settled, or at once if Eager is set.
	Peers   []*fleet.Standing
	Settled map[netip.Addr]bool
	Eager   bool
	// Unrelieved says that no peer took the floating VIPs when the node stepped back, so it stays.
	Unrelieved bool
}

// Verdict is immutable.
type Verdict struct {
	Node     admin.Node
	Services map[string]admin.ServiceVerdict
	// Served has the listen addresses at which traffic would be served, even on a drained node.
	// Announced and Withheld divide those that a router could be told of. All are sorted.
	Served, Announced, Withheld []netip.Addr

	blamed   BackendProblems
	standing fleet.Standing
	// outdone has the addresses at which a peer does better, and how long that must last to count.
	outdone map[netip.Addr]time.Duration
}

// Judge gives the verdict on a configuration.
func Judge(cfg *config.Config, facts *Facts) *Verdict {
	n := len(cfg.Services)
	j := judge{cfg: cfg, Facts: facts, packetFailures: facts.packetFailures(), ratings: map[poolUse]rating{}, listeners: make([]addressUse, 0, n)}
	j.standing.Faults, j.lostAt = map[netip.Addr]map[string]fleet.Faults{}, map[netip.Addr]string{}
	v := &Verdict{Services: make(map[string]admin.ServiceVerdict, n), Announced: []netip.Addr{}, Withheld: []netip.Addr{}}
	v.blamed = facts.Evidence.Backends
	var troubled []string
	for i := range cfg.Services {
		s := &cfg.Services[i]
		judged := j.service(s)
		v.Services[s.Name] = judged
		if judged.State != admin.Serving {
			troubled = append(troubled, s.Name)
		}
	}
	addresses := mergeByAddress(j.listeners)
	anyPool, anyServed, anyKept := slices.ContainsFunc(addresses, func(u addressUse) bool { return u.hasPool }), false, false
	v.outdone = j.outdone()
	var ceded []netip.Addr
	for _, use := range addresses {
		cedes := v.outdone[use.addr] > 0 && (j.Eager || j.Settled[use.addr]) && !j.Unrelieved
		if cedes {
			ceded = append(ceded, use.addr)
		}
		if use.served() {
			v.Served = append(v.Served, use.addr)
			// A redirect on a wildcard or local address is no reason to send this node traffic.
			attracts := use.hasPool || use.addr.IsGlobalUnicast() || !anyPool
			anyServed, anyKept = anyServed || attracts, anyKept || attracts && !cedes
		}
	}
	v.Node = j.node(anyServed, append(j.stepBack(ceded, anyKept), j.summarize(troubled, v.Services)...))
	v.standing = j.standingOf(v.Node)
	for _, use := range addresses {
		switch {
		case !use.addr.IsGlobalUnicast(): // a wildcard, loopback or link-local address
		case v.Node.Ready && use.served() && !hasAddr(ceded, use.addr):
			v.Announced = append(v.Announced, use.addr)
		default:
			v.Withheld = append(v.Withheld, use.addr)
		}
	}
	return v
}

// judge is the state of one call of Judge.
type judge struct {
	*Facts
	cfg            *config.Config
	packetFailures []admin.Reason
	ratings        map[poolUse]rating // of the troubled pools, which thousands of services may share
	listeners      []addressUse
	standing       fleet.Standing
	lostAt         map[netip.Addr]string // a pool that has the fault LostSome there
	gravelyOutdone bool                  // by more than a mild fault
}

// addressUse describes a listener, or sums up those of one address.
type addressUse struct {
	addr                netip.Addr
	hasPool, poolServes bool
}

// mergeByAddress returns one sum for each address, sorted. It reuses its argument.
func mergeByAddress(listeners []addressUse) []addressUse {
	slices.SortFunc(listeners, func(a, b addressUse) int { return a.addr.Compare(b.addr) })
	sums := listeners[:0]
	for _, l := range listeners {
		if last := len(sums) - 1; last >= 0 && sums[last].addr == l.addr {
			sums[last].hasPool, sums[last].poolServes = sums[last].hasPool || l.hasPool, sums[last].poolServes || l.poolServes
		} else {
			sums = append(sums, l)
		}
	}
	return sums
}

// served needs only one service, because a route covers a whole address, and a service that is
// down on every node must not take the others with it. A service that only redirects counts
// only if the address has no other kind, since it commonly sends its clients to that one.
func (u addressUse) served() bool { return u.poolServes || !u.hasPool }

// packetFailures are the reasons why no packet service can be relied on.
func (f *Facts) packetFailures() (reasons []admin.Reason) {
	if f.WorkersHung {
		reasons = append(reasons, admin.Failure("workers_hung", "a worker hangs; restart fwd, and please report this"))
	}
	switch p := &f.Packets; {
	case p.Fault != "":
		reasons = append(reasons, admin.Failure("interface_fault", "%s", p.Fault))
	case p.Links > 0 && len(p.LinksDown) == p.Links:
		reasons = append(reasons, admin.Failure("link_down", "%s, and no other is up; check the cable and `ip link`", linkDown(p.LinksDown[0])))
	}
	return reasons
}

func linkDown(name string) string { return "interface " + name + " is down" }

func (j *judge) node(anyServed bool, ofServices []admin.Reason) admin.Node {
	var reasons []admin.Reason
	if j.Stopping {
		reasons = append(reasons, admin.Failure("stopping", "stopping"))
	}
	if j.Drained {
		reasons = append(reasons, admin.Failure("drained", "drained; `fwd enable --node` puts it back"))
	}
	if j.Refusal != "" {
		reasons = append(reasons, admin.Failure("refused", "%s", j.Refusal))
	}
	for _, hold := range j.Holds {
		reasons = append(reasons, admin.Failure("starting", "%s", hold))
	}
	reasons = append(reasons, j.packetFailures...)
	if j.LoopStalled {
		reasons = append(reasons, admin.Failure("loop_stalled", "the control loop does not answer, so no backend would fail over; see the log, and restart fwd"))
	}
	if !anyServed && j.packetFailures == nil {
		reasons = append(reasons, j.nothingServed())
	}
	reasons = slices.Concat(reasons, j.Packets.Weaknesses, j.Weaknesses)
	if len(j.Packets.LinksDown) < j.Packets.Links {
		for _, name := range j.Packets.LinksDown {
			reasons = append(reasons, admin.Weakness("link_down", "%s; check the cable and `ip link`", linkDown(name)))
		}
	}
	reasons = append(reasons, ofServices...)
	sortReasons(reasons)

	node := admin.Node{State: stateOf(reasons), Reasons: reasons, Drained: j.Drained}
	node.Ready = node.State != admin.Failing
	if !node.Ready {
		node.Reason = reasons[0].Text
	}
	return node
}

func (j *judge) nothingServed() admin.Reason {
	if len(j.Packets.Unheld)+len(j.Packets.Unsteered)+len(j.Packets.Unrouted) > 0 {
		return admin.Failure("no_service", "no service has both its address and a backend within reach; see `fwd status`")
	}
	return admin.Failure("no_service", "no service has a healthy backend; see `fwd status`")
}

// summarize turns the services' reasons into weaknesses of the node, the gravest first. Each
// appears once, and names the first service that has it.
func (j *judge) summarize(names []string, services map[string]admin.ServiceVerdict) (summary []admin.Reason) {
	type extent struct {
		first, last string
		others      int
	}
	var order []admin.Reason
	extents := map[admin.Reason]*extent{}
	for _, name := range names {
		for _, family := range services[name].Families {
			for _, reason := range family.Reasons {
				switch e := extents[reason]; {
				case slices.Contains(j.packetFailures, reason): // the node has it already
				case e == nil:
					order, extents[reason] = append(order, reason), &extent{first: name, last: name}
				case e.last != name:
					e.last, e.others = name, e.others+1
				}
			}
		}
	}
	sortReasons(order)
	total, shown := map[string]int{}, map[string]int{}
	for _, reason := range order {
		total[reason.Code]++
	}
	for _, reason := range order {
		shown[reason.Code]++
		switch {
		case shown[reason.Code] <= maxReasonsOfAKind:
			e := extents[reason]
			where := "service " + e.first
			if e.others > 0 {
				where += fmt.Sprintf(" and %d more", e.others)
			}
			cause, remedy, _ := strings.Cut(reason.Text, "; ")
			summary = append(summary, admin.Weakness(reason.Code, "%s (%s); %s", cause, where, remedy))
		case shown[reason.Code] == maxReasonsOfAKind+1:
			summary = append(summary, admin.Weakness(reason.Code, "%d more of the kind %s; see `fwd status --json`", total[reason.Code]-maxReasonsOfAKind, reason.Code))
		}
	}
	return summary
}

func gravity(state admin.State) int { return slices.Index(admin.States, state) }

func sortReasons(reasons []admin.Reason) {
	slices.SortStableFunc(reasons, func(a, b admin.Reason) int { return cmp.Compare(gravity(b.State), gravity(a.State)) })
}

// stateOf returns the state that the gravest of some sorted reasons leads to.
func stateOf(reasons []admin.Reason) admin.State {
	if len(reasons) == 0 {
		return admin.Serving
	}
	return reasons[0].State
}

// Able reports whether the node is ready, or only waits for others.
func (v *Verdict) Able() bool { return failsOnlyBy(v.Node, "starting", "refused") }

func failsOnlyBy(node admin.Node, codes ...string) bool {
	return !slices.ContainsFunc(node.Reasons, func(r admin.Reason) bool { return r.State == admin.Failing && !slices.Contains(codes, r.Code) })
}

// Describe adds the verdict to a status. Any status.BGP must be set first.
func (v *Verdict) Describe(status *admin.Status) {
	status.Node, status.NotReady = v.Node, v.Node.Reason
	for i := range status.Services {
		if s := &status.Services[i]; !s.Removed {
			s.ServiceVerdict = v.Services[s.Name]
		}
	}
	for _, p := range status.Pools {
		for i := 0; v.blamed[p.Name] != nil && i < len(p.Backends); i++ {
			p.Backends[i].Problem = cmp.Or(v.blamed[p.Name][p.Backends[i].Address], p.Backends[i].Problem)
		}
	}
	if status.BGP != nil {
		status.BGP.Announced, status.BGP.Withheld = v.Announced, v.Withheld
	}
}
