// Package anycast decides whether a node is ready for traffic and which VIPs it can serve,
// and announces those by BGP. Start reading at Announcer.Evaluate in announcer.go.
package anycast

import (
	"cmp"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/bgp"
	"example.com/fwd/internal/config"
)

// lastStateMaxAge is how long LastState trusts the latest evaluation.
const lastStateMaxAge = time.Minute

// Options are what an Announcer needs from its process.
type Options struct {
	Log   *zap.Logger
	Pools Pools
	// Drained reports whether the operator has drained the node.
	Drained func() bool
	// Upgraded is set after an upgrade. The predecessor's routes then stay announced while
	// the first health checks are pending.
	Upgraded bool
	// CheckInterfaces says why the interfaces cannot carry the node's traffic, or returns nil.
	CheckInterfaces func() error
	// CheckWorkers returns once every worker has shown that it runs.
	CheckWorkers func() error
}

// Announcer decides whether the node should attract traffic, and keeps the BGP
// announcements in line with that. Hold and LastState are safe for concurrent use. All
// other methods belong to the control goroutine.
type Announcer struct {
	options  Options
	cfg      *config.Config
	holds    holds
	stopping bool
	// The listen addresses with and without a healthy backend, at the latest evaluation.
	served, unserved []netip.Addr
	last             atomic.Pointer[evaluation] // nil until Start
	speaker          *bgp.Speaker               // nil without bgp
}

type evaluation struct {
	admin.Node
	at time.Time
}

// NewAnnouncer returns an announcer, which announces nothing until Configure and Start
// have been called.
func NewAnnouncer(options Options) *Announcer { return &Announcer{options: options} }

// Configure takes effect at the next Announce.
func (a *Announcer) Configure(cfg *config.Config) { a.cfg = cfg }

// Hold keeps the node from attracting traffic until release is called. Calling release
// again does nothing. The reason is shown to the operator.
func (a *Announcer) Hold(reason string) (release func()) { return a.holds.add(reason) }

// Start is called once the node forwards.
func (a *Announcer) Start() {
	if a.options.Drained() {
		a.options.Log.Warn("this node is drained; `fwd enable --node` puts it back")
	}
	a.Evaluate()
	a.Announce()
}

func (a *Announcer) started() bool { return a.last.Load() != nil }

// Evaluate decides whether the node should attract traffic now, and records which
// addresses it can serve.
func (a *Announcer) Evaluate() admin.Node {
	inherited := a.options.Upgraded && !a.started()
	a.served, a.unserved = partitionAddresses(a.cfg.Services, a.options.Pools, func(addr netip.Addr) bool { return inherited || containsSorted(a.served, addr) })
	state := admin.Node{Drained: a.options.Drained(), Reason: a.withholdReason()}
	switch err := a.options.CheckInterfaces(); {
	case state.Reason != "":
	case err != nil:
		state.Reason = err.Error()
	case len(a.served) == 0:
		state.Reason = "no service has a healthy backend"
	}
	state.Ready = state.Reason == ""
	a.last.Store(&evaluation{state, time.Now()})
	return state
}

func containsSorted(sorted []netip.Addr, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, addr, netip.Addr.Compare)
	return found
}

// LastState returns the latest result of Evaluate, for use while the control goroutine is
// busy, as it is during an upgrade.
func (a *Announcer) LastState() admin.Node {
	if last := a.last.Load(); last != nil && time.Since(last.at) < lastStateMaxAge {
		return last.Node
	}
	return admin.Node{Reason: "the control loop does not answer; see the log"}
}

// withholdReason says why the node must not attract traffic even if it could serve it, or
// returns "".
func (a *Announcer) withholdReason() string {
	switch {
	case a.stopping:
		return "stopping"
	case a.options.Drained():
		return "drained; `fwd enable --node` puts it back"
	}
	return a.holds.oldest()
}

// Announce evaluates the node, and announces or withdraws routes to match.
func (a *Announcer) Announce() {
	if a.cfg.BGP == nil || !a.started() {
		a.Close(false)
		return
	}
	if a.speaker == nil {
		a.speaker = bgp.New(a.options.Log, func() { _ = a.options.CheckWorkers() }) // it fails only after the stop
	}
	var addrs []netip.Addr
	if state := a.Evaluate(); state.Ready {
		addrs = routable(a.served)
	}
	a.speaker.Announce(a.cfg.BGP, addrs)
}

// Withdraw withdraws all routes ahead of a stop, and returns how long the routers need to
// act on that.
func (a *Announcer) Withdraw() time.Duration {
	a.stopping = true
	a.Announce()
	if a.speaker == nil {
		return 0
	}
	wait := a.speaker.WithdrawWait()
	a.options.Log.Info("withdrew the routes; forwarding until the routers have acted", zap.Duration("wait", wait.Round(time.Millisecond)))
	return wait
}

// HandoverCheck returns a function that refuses an upgrade if that would change which
// traffic the node attracts. It may wait for routers, so call it beside the control loop.
func (a *Announcer) HandoverCheck() func() error {
	if a.speaker == nil {
		return func() error { return nil }
	}
	return a.speaker.CheckHandover
}

// Close ends the BGP sessions. With keepRoutes, the routers keep the routes for a
// successor.
func (a *Announcer) Close(keepRoutes bool) {
	if a.speaker != nil {
		a.speaker.Close(keepRoutes)
		a.speaker = nil
	}
}

// Describe adds the node's readiness and its announcements to a status.
func (a *Announcer) Describe(status *admin.Status) {
	status.NotReady = cmp.Or(a.withholdReason(), status.NotReady)
	status.Node = a.Evaluate()
	if a.speaker == nil {
		return
	}
	announced := a.speaker.Announced()
	withheld := slices.DeleteFunc(routable(slices.Concat(a.served, a.unserved)), func(addr netip.Addr) bool { return containsSorted(announced, addr) })
	status.BGP = &admin.BGP{Announced: append([]netip.Addr{}, announced...), Withheld: withheld, Sessions: a.speaker.Sessions()}
}
