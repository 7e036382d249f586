package control

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/bgp"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/node"
)

// While the control goroutine is busy, as in an upgrade, `fwd ready` gets the
// previous answer after busyPatience, unless that is older than answerLife.
const (
	busyPatience = 200 * time.Millisecond
	answerLife   = time.Minute
)

// standing is what decides whether the node draws traffic.
type standing struct {
	drain    node.Drain
	stopping bool
	judged   bool // since the start, which nothing is announced before
	// The listen addresses with and without a healthy backend, when last judged.
	served, unserved []netip.Addr
	answer           atomic.Pointer[nodeAnswer]
	speaker          *bgp.Speaker // nil without bgp
}

type nodeAnswer struct {
	admin.Node
	at time.Time
}

func (b *balancer) startAnnouncing() {
	b.standing.drain = node.LoadDrain(b.cfg.StateDir)
	if b.standing.drain.On() {
		b.Log.Warn("this node is drained; `fwd enable --node` puts it back")
	}
	b.judge()
	b.announce()
}

func (b *balancer) judge() admin.Node {
	s := &b.standing
	s.served, s.unserved = node.Sort(b.cfg.Services, b.pools, func(addr netip.Addr) bool {
		_, was := slices.BinarySearchFunc(s.served, addr, netip.Addr.Compare)
		return was || !s.judged && b.predecessor != nil
	})
	s.judged = true
	state := admin.Node{Drained: s.drain.On(), Reason: b.restraint()}
	switch {
	case state.Reason != "":
	case b.network != nil && !slices.ContainsFunc(b.network.Table().Links, func(l fib.Link) bool { return l.Up }):
		state.Reason = "every interface is down"
	case len(s.served) == 0:
		state.Reason = "no service has a healthy backend"
	}
	state.Ready = state.Reason == ""
	s.answer.Store(&nodeAnswer{state, time.Now()})
	return state
}

// restraint is why the node draws no traffic although it could serve it.
func (b *balancer) restraint() string {
	switch {
	case b.standing.stopping:
		return "stopping"
	case b.standing.drain.On():
		return "drained; `fwd enable --node` puts it back"
	}
	return b.holds.oldest()
}

// announce brings the routers up to date.
func (b *balancer) announce() {
	s := &b.standing
	if b.cfg.BGP == nil || !s.judged {
		b.stopAnnouncing()
		return
	}
	if s.speaker == nil {
		s.speaker = bgp.New(b.Log, func() {
			if b.engine != nil {
				_ = b.engine.Check() // it fails only after the stop
			}
		})
	}
	var addrs []netip.Addr
	if b.judge().Ready {
		addrs = node.Routable(s.served)
	}
	s.speaker.Announce(b.cfg.BGP, addrs)
}

// stopAnnouncing leaves the routes to the successor, if there is one.
func (b *balancer) stopAnnouncing() {
	if s := &b.standing; s.speaker != nil {
		s.speaker.Close(b.guest && b.fatal == nil)
		s.speaker = nil
	}
}

// afterWithdrawal returns a context that ends later than ctx: once the routes
// are withdrawn, and the routers have had their time.
func (b *balancer) afterWithdrawal(ctx context.Context) context.Context {
	later, end := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() {
		var wait time.Duration
		_ = commands{b}.do(func() error { // it fails only if the loop has ended
			b.standing.stopping = true
			if b.announce(); b.standing.speaker != nil {
				wait = b.standing.speaker.Lingering()
				b.Log.Info("withdrew the routes; forwarding until the routers have acted", zap.Duration("wait", wait.Round(time.Millisecond)))
				notify(daemon.SdNotifyStopping)
			}
			return nil
		})
		time.AfterFunc(wait, end)
	})
	return later
}

// checkStanding refuses an upgrade that would change what the node draws.
func (b *balancer) checkStanding() error {
	s := &b.standing
	if b.judge(); s.stopping {
		return errors.New("fwd is stopping")
	}
	if err := s.drain.Store(); err != nil || s.speaker == nil {
		return err
	}
	return s.speaker.CheckHandover()
}

func (b *balancer) describeStanding(status *admin.Status) {
	s := &b.standing
	status.NotReady = cmp.Or(b.restraint(), status.NotReady)
	if status.Node = b.judge(); s.speaker == nil {
		return
	}
	announced := s.speaker.Announced()
	withheld := slices.DeleteFunc(node.Routable(slices.Concat(s.served, s.unserved)), func(addr netip.Addr) bool {
		_, found := slices.BinarySearchFunc(announced, addr, netip.Addr.Compare)
		return found
	})
	status.BGP = &admin.BGP{Announced: append([]netip.Addr{}, announced...), Withheld: withheld, Sessions: s.speaker.Sessions()}
}

func (c commands) Node() (admin.Node, error) {
	result := make(chan admin.Node, 1)
	for {
		select {
		case c.requests <- func() { result <- c.judge() }:
			return <-result, nil
		case <-c.stopped:
			return admin.Node{}, admin.ErrStopping
		case <-time.After(busyPatience):
			if last := c.standing.answer.Load(); time.Since(last.at) < answerLife {
				return last.Node, nil
			}
			return admin.Node{Reason: "the control loop does not answer; see the log"}, nil
		}
	}
}

func (c commands) SetNodeDrained(drained bool) (state admin.Node, err error) {
	err = c.do(func() error {
		err := c.standing.drain.Set(drained)
		c.Log.Info("the operator changed the node's state", zap.Bool("drained", drained))
		c.announce()
		state = c.judge()
		return err
	})
	return state, err
}
