// Package bgp announces host routes to routers, using GoBGP. It only dials out, and
// ignores the routes that it is sent. Start reading at speaker.go.
package bgp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	// establishTimeout is long enough for two attempts to connect.
	establishTimeout = 4 * time.Second
	// passTimeout is how long Await and Close wait for GoBGP.
	passTimeout = 5 * time.Second
	// After a pass, the next comes unasked after minPause, or pauseFactor times as long as it
	// took: counting a session's routes is costly.
	minPause    = 250 * time.Millisecond
	pauseFactor = 20
	settingUp   = "the session is being set up"
)

// Speaker keeps a session with each router. GoBGP can wait for a router, so only one
// goroutine calls it, in passes that bring the sessions in line with what is wanted. The
// methods are safe for concurrent use, and wait only if they say so.
type Speaker struct {
	log          *zap.Logger
	wake, closed chan struct{}
	inherited    atomic.Bool

	mu       sync.Mutex // guards the fields below
	wanted   request
	nextPass chan struct{}               // closed at the end of the next pass to begin
	statuses map[string]admin.BGPSession // by name, as of the latest pass
	// lost is why a new process would not find a router that has routes from this one, or nil.
	lost error
	// startedAt is when the newest sessions could first dial.
	startedAt time.Time
	// convergedAt is when the routers can be assumed to have acted on the last withdrawal.
	convergedAt time.Time

	// These belong to the goroutine.
	cfg      *config.BGP
	sessions []*session
	bfd      bfdSessions
	// derivedID is used if there is no router_id. Once it is valid, no reload changes it.
	derivedID netip.Addr
}

type request struct {
	cfg               *config.BGP // nil: no sessions
	addrs             []netip.Addr
	close, keepRoutes bool
}

// New returns a speaker without sessions.
func New(log *zap.Logger) *Speaker {
	s := &Speaker{log: log, bfd: bfdSessions{log: log}, wake: make(chan struct{}, 1), closed: make(chan struct{}), nextPass: make(chan struct{})}
	go s.run()
	return s
}

// Inherit says, before the first Announce, that the routers may hold an earlier process's routes.
func (s *Speaker) Inherit() { s.inherited.Store(true) }

// Announce has these addresses announced, which must be sorted, and all others withdrawn.
// A nil configuration ends the sessions. A failure is logged, shown by Status, and retried.
func (s *Speaker) Announce(cfg *config.BGP, addrs []netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cfg == nil {
		addrs = nil
	}
	changed := !slices.Equal(addrs, s.wanted.addrs)
	if changed {
		s.log.Info("BGP announcements changed", zap.Int("addresses", len(addrs)), zap.Int("before", len(s.wanted.addrs)))
	}
	if changed || cfg != s.wanted.cfg {
		s.wanted.cfg, s.wanted.addrs = cfg, addrs
		concurrent.Notify(s.wake)
	}
}

// Await waits, for a bounded time, until the sessions have been given all that Announce has.
func (s *Speaker) Await() {
	s.mu.Lock()
	passed := s.nextPass
	concurrent.Notify(s.wake)
	s.mu.Unlock()
	select {
	case <-passed:
	case <-s.closed:
	case <-time.After(passTimeout):
	}
}

func (s *Speaker) run() {
	defer close(s.closed)
	for {
		s.mu.Lock()
		wanted, passed := s.wanted, s.nextPass
		s.nextPass = make(chan struct{})
		s.mu.Unlock()
		if wanted.close {
			s.stopSessions(wanted.keepRoutes)
			return
		}
		start := time.Now()
		s.sync(wanted)
		close(passed)
		var again <-chan time.Time
		if wanted.cfg != nil {
			again = time.After(min(max(minPause, pauseFactor*time.Since(start)), passTimeout))
		}
		select {
		case <-s.wake:
		case <-again:
		}
	}
}

// configure keeps the sessions whose settings have not changed.
func (s *Speaker) configure(cfg *config.BGP) {
	next := make([]*session, len(cfg.Peers))
	dialAt, bfdAt := time.Now(), time.Now()
	if inherited := s.inherited.Swap(false); inherited {
		dialAt = dialAt.Add(firstDialDelay(cfg))
	} else {
		// FRR resets the first BGP session if BFD was up before it. Some routers wait for BFD, though.
		bfdAt = bfdAt.Add(establishTimeout)
	}
	pause := false
	for j, old := range s.sessions {
		i := slices.IndexFunc(cfg.Peers, func(p config.BGPPeer) bool { return p.Name() == old.Name() })
		status := s.statuses[old.Name()]
		atRisk := i >= 0 && status.Graceful && status.BFD != "" // if BFD ends
		endsBFD := atRisk && (!cfg.Peers[i].BFD.On() || cfg.Peers[i].BFD.Multihop != s.cfg.Peers[j].BFD.Multihop)
		if i >= 0 && old.settings == settingsOf(cfg, cfg.Peers[i]) && !endsBFD {
			next[i] = old
		} else {
			old.close(i >= 0 && cfg.RestartTime > 0)
			pause = pause || atRisk
		}
	}
	if pause {
		time.Sleep(bfdEndPause)
		dialAt, bfdAt = time.Now().Add(bfdEndPause), time.Now()
	}
	for i, peer := range cfg.Peers {
		if next[i] == nil {
			next[i] = &session{settings: settingsOf(cfg, peer), log: s.log.With(zap.String("peer", peer.Name())), dialAt: dialAt, bfdAt: bfdAt}
			next[i].locator.wake = s.wake
			s.mu.Lock()
			s.startedAt = dialAt
			s.mu.Unlock()
		}
	}
	s.cfg, s.sessions = cfg, next
}

func (s *Speaker) sync(wanted request) {
	hadRoutes := slices.ContainsFunc(s.sessions, func(session *session) bool { return len(session.announced) > 0 })
	switch {
	case wanted.cfg == nil:
		s.stopSessions(false)
	case wanted.cfg != s.cfg:
		s.configure(wanted.cfg)
	}
	if s.cfg != nil && !s.derivedID.IsValid() {
		s.derivedID = deriveRouterID(s.cfg.Peers, localAddress)
	}
	for _, session := range s.sessions {
		session.sync(s.cfg, cmp.Or(s.cfg.RouterID, s.derivedID), wanted.addrs)
	}
	statuses := s.syncBFD()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.statuses, s.lost = statuses, nil
	for _, session := range s.sessions {
		if session.lost != nil && statuses[session.Name()].Routes > 0 {
			s.lost = fmt.Errorf("a new process would lose the BGP session with %s: %w, or run `fwd drain --node` first", session.Name(), session.lost)
		}
	}
	if s.cfg != nil && (hadRoutes || len(wanted.addrs) > 0) {
		undialled := min(max(0, time.Until(s.startedAt)), bfdStartTime) // inherited routes stay until then
		s.convergedAt = time.Now().Add(undialled + s.cfg.WithdrawWait)
	}
}

// syncBFD has BFD follow the sessions, and describes both.
func (s *Speaker) syncBFD() map[string]admin.BGPSession {
	wanted := map[netip.Addr]bfdPeer{}
	for i, session := range s.sessions {
		if bfd := s.cfg.Peers[i].BFD; bfd.On() && session.local.IsValid() && time.Now().After(session.bfdAt) {
			bfd.Multihop = bfd.Multihop || session.Multihop > 0
			wanted[session.ends.router] = bfdPeer{bfd, session.local}
		}
	}
	s.bfd.sync(wanted)
	statuses := map[string]admin.BGPSession{}
	for i, session := range s.sessions {
		if s.bfd.up[session.ends.router] {
			session.dialAt = time.Time{}
		}
		status := session.status()
		if s.cfg.Peers[i].BFD.On() {
			status.BFD, status.BFDProblem = s.bfd.state(session.ends.router)
		}
		statuses[session.Name()] = status
	}
	return statuses
}

func (s *Speaker) stopSessions(keepRoutes bool) {
	var stopping sync.WaitGroup
	for _, session := range s.sessions {
		stopping.Go(func() { session.close(keepRoutes) })
	}
	stopping.Wait()
	if keepRoutes && s.bfd.server != nil {
		time.Sleep(bfdEndPause)
	}
	s.bfd.stop()
	s.cfg, s.sessions, s.derivedID = nil, nil, netip.Addr{}
}

// AwaitWithdrawal calls Await, and returns how much longer traffic may arrive for withdrawn
// routes.
func (s *Speaker) AwaitWithdrawal() time.Duration {
	s.Await()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wanted.cfg == nil {
		return 0
	}
	wait := max(0, time.Until(s.convergedAt))
	s.log.Info("withdrew the routes; forwarding until the routers have acted", zap.Duration("wait", wait.Round(time.Millisecond)))
	return wait
}

// Status describes the sessions, in the order of the file, as of the latest pass. It is nil
// without bgp.
func (s *Speaker) Status() *admin.BGP {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wanted.cfg == nil {
		return nil
	}
	status := &admin.BGP{Announced: s.wanted.addrs}
	for _, peer := range s.wanted.cfg.Peers {
		session, known := s.statuses[peer.Name()]
		if !known {
			session = idle(peer, settingUp)
		}
		status.Sessions = append(status.Sessions, session)
	}
	return status
}

// CheckHandover fails if a router would drop routes when its session passes to
// another process. It may wait for the routers.
func (s *Speaker) CheckHandover() error {
	s.Await()
	s.mu.Lock()
	deadline := s.startedAt.Add(establishTimeout)
	s.mu.Unlock()
	// A router drops the stale routes of an earlier process if this process also exits
	// before it has announced its own (RFC 4724 section 4.2). So wait for that.
	silent := func(session admin.BGPSession) bool { return session.Routes == 0 }
	for ; ; time.Sleep(20 * time.Millisecond) {
		s.Await()
		status := s.Status()
		if status == nil {
			return nil
		}
		if time.Now().After(deadline) || len(status.Announced) == 0 || !slices.ContainsFunc(status.Sessions, silent) {
			return s.checkGraceful(status.Sessions)
		}
	}
}

func (s *Speaker) checkGraceful(sessions []admin.BGPSession) error {
	for _, session := range sessions {
		if session.Routes > 0 && !session.Graceful {
			return fmt.Errorf("the BGP session with %s has no graceful restart, so the router would drop this node's routes; "+
				"turn that on at both ends, or run `fwd drain --node` first", session.Name())
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lost
}

// Close ends the sessions, and waits a bounded time for that. With keepRoutes it ends them as
// a crash would, so that the routers keep the routes for the graceful restart time.
func (s *Speaker) Close(keepRoutes bool) {
	s.mu.Lock()
	s.wanted.close, s.wanted.keepRoutes = true, keepRoutes
	s.mu.Unlock()
	s.Await()
}
