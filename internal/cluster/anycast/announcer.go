// Package anycast decides for which addresses a node should draw traffic, and has
// them announced.
package anycast

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/cluster/bgp"
	"example.com/fwd/internal/config"
)

// lastStateMaxAge is how long LastState vouches for a node that is not judged again.
const lastStateMaxAge = time.Minute

// Options are what a Standing needs from its process.
type Options struct {
	Log   *zap.Logger
	Pools Pools
	// Upgraded is set if a predecessor's routes stand while first checks are awaited.
	Upgraded bool
	// CheckInterfaces says why the interfaces cannot carry the node's traffic, or returns nil.
	CheckInterfaces func() error
	// CheckWorkers returns once every worker has shown that it runs.
	CheckWorkers func() error
}

// Announcer is what decides whether the node draws traffic. Hold and LastState
// are for any goroutine, and the other methods are for one.
type Announcer struct {
	options  Options
	cfg      *config.Config
	drain    nodeDrain
	holds    holds
	stopping bool
	// The listen addresses with and without a healthy backend, when last judged.
	served, unserved []netip.Addr
	last             atomic.Pointer[evaluation] // nil until Start
	speaker          *bgp.Speaker               // nil without bgp
}

type evaluation struct {
	admin.Node
	at time.Time
}

// NewAnnouncer announces nothing until Configure and Start have been called.
func NewAnnouncer(options Options) *Announcer { return &Announcer{options: options} }

// Configure takes effect at the next Announce.
func (s *Announcer) Configure(cfg *config.Config) { s.cfg = cfg }

// Hold keeps the node from drawing traffic until release is called, once or more.
// The reason is shown to the operator.
func (s *Announcer) Hold(reason string) (release func()) { return s.holds.add(reason) }

// Start is called once the node forwards.
func (s *Announcer) Start() {
	if s.drain = loadDrain(s.cfg.StateDir); s.drain.drained {
		s.options.Log.Warn("this node is drained; `fwd enable --node` puts it back")
	}
	s.Evaluate()
	s.Announce()
}

func (s *Announcer) started() bool { return s.last.Load() != nil }

// Evaluate says whether the node should draw traffic now.
func (s *Announcer) Evaluate() admin.Node {
	inherited := s.options.Upgraded && !s.started()
	s.served, s.unserved = partitionAddresses(s.cfg.Services, s.options.Pools, func(addr netip.Addr) bool { return inherited || containsSorted(s.served, addr) })
	state := admin.Node{Drained: s.drain.drained, Reason: s.withholdReason()}
	switch err := s.options.CheckInterfaces(); {
	case state.Reason != "":
	case err != nil:
		state.Reason = err.Error()
	case len(s.served) == 0:
		state.Reason = "no service has a healthy backend"
	}
	state.Ready = state.Reason == ""
	s.last.Store(&evaluation{state, time.Now()})
	return state
}

func containsSorted(sorted []netip.Addr, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, addr, netip.Addr.Compare)
	return found
}

// LastState stands in for Judge while its goroutine is busy, as in an upgrade.
func (s *Announcer) LastState() admin.Node {
	if last := s.last.Load(); last != nil && time.Since(last.at) < lastStateMaxAge {
		return last.Node
	}
	return admin.Node{Reason: "the control loop does not answer; see the log"}
}

// withholdReason is why the node draws no traffic although it could serve it.
func (s *Announcer) withholdReason() string {
	switch {
	case s.stopping:
		return "stopping"
	case s.drain.drained:
		return "drained; `fwd enable --node` puts it back"
	}
	return s.holds.oldest()
}

// Announce brings the routers up to date.
func (s *Announcer) Announce() {
	if s.cfg.BGP == nil || !s.started() {
		s.Close(false)
		return
	}
	if s.speaker == nil {
		s.speaker = bgp.New(s.options.Log, func() { _ = s.options.CheckWorkers() }) // it fails only after the stop
	}
	var addrs []netip.Addr
	if s.Evaluate().Ready {
		addrs = routable(s.served)
	}
	s.speaker.Announce(s.cfg.BGP, addrs)
}

// SetDrained gives or lifts the operator's order. That holds even after an error.
func (s *Announcer) SetDrained(drained bool) (admin.Node, error) {
	err := s.drain.set(drained)
	s.options.Log.Info("the operator changed the node's state", zap.Bool("drained", drained))
	s.Announce()
	return s.Evaluate(), err
}

// Withdraw begins the stop, and returns how long the routers need to act on it.
func (s *Announcer) Withdraw() time.Duration {
	s.stopping = true
	if s.Announce(); s.speaker == nil {
		return 0
	}
	wait := s.speaker.WithdrawWait()
	s.options.Log.Info("withdrew the routes; forwarding until the routers have acted", zap.Duration("wait", wait.Round(time.Millisecond)))
	return wait
}

// CheckHandover refuses an upgrade that would change what the node draws.
func (s *Announcer) CheckHandover() error {
	if s.Evaluate(); s.stopping {
		return errors.New("fwd is stopping")
	}
	if err := s.drain.store(); err != nil || s.speaker == nil {
		return err
	}
	return s.speaker.CheckHandover()
}

// Close ends the BGP sessions. It can leave the routes to a successor.
func (s *Announcer) Close(keepRoutes bool) {
	if s.speaker != nil {
		s.speaker.Close(keepRoutes)
		s.speaker = nil
	}
}

// Describe adds the verdict and the announcements to a status.
func (s *Announcer) Describe(status *admin.Status) {
	status.NotReady = cmp.Or(s.withholdReason(), status.NotReady)
	if status.Node = s.Evaluate(); s.speaker == nil {
		return
	}
	announced := s.speaker.Announced()
	withheld := slices.DeleteFunc(routable(slices.Concat(s.served, s.unserved)), func(addr netip.Addr) bool { return containsSorted(announced, addr) })
	status.BGP = &admin.BGP{Announced: append([]netip.Addr{}, announced...), Withheld: withheld, Sessions: s.speaker.Sessions()}
}
