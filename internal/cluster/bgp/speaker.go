// Package bgp announces host routes to routers, using GoBGP. It only dials out, and
// ignores the routes that it is sent. Start reading at speaker.go.
package bgp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

// establishTimeout is long enough for two attempts to connect.
const establishTimeout = 4 * time.Second

// Speaker keeps a session with each router. It is safe for concurrent use.
type Speaker struct {
	log       *zap.Logger
	startedAt time.Time

	mu       sync.Mutex // guards the fields below
	cfg      *config.BGP
	sessions []*session
	wanted   []netip.Addr
	// derivedID is used if there is no router_id. Once it is valid, no reload changes it.
	derivedID netip.Addr
	// stalled is set while the check of the workers hangs.
	stalled bool
	// convergedAt is when the routers can be assumed to have acted on the last withdrawal.
	convergedAt time.Time
	closed      chan struct{}
}

// New returns a speaker without sessions. It calls checkWorkers once a second, and
// withdraws all routes while a call takes longer than the hold time. Otherwise a node
// whose workers hang would keep attracting traffic.
func New(log *zap.Logger, checkWorkers func()) *Speaker {
	s := &Speaker{log: log, startedAt: time.Now(), cfg: &config.BGP{}, closed: make(chan struct{})}
	go s.watchWorkers(checkWorkers)
	return s
}

// Announce announces these addresses, which must be sorted, and withdraws all others. A
// failure is logged, shown by Sessions, and retried at the next call.
func (s *Speaker) Announce(cfg *config.BGP, addrs []netip.Addr) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cfg != s.cfg {
		s.configureLocked(cfg)
	}
	if !slices.Equal(addrs, s.wanted) {
		s.log.Info("BGP announcements changed", zap.Int("addresses", len(addrs)), zap.Int("before", len(s.wanted)))
	}
	s.wanted = addrs
	s.syncLocked()
}

// configureLocked keeps the sessions whose settings have not changed.
func (s *Speaker) configureLocked(cfg *config.BGP) {
	next := make([]*session, len(cfg.Peers))
	for _, old := range s.sessions {
		i := slices.IndexFunc(cfg.Peers, func(p config.BGPPeer) bool { return p.Address == old.Address })
		if i >= 0 && old.settings == settingsOf(cfg, cfg.Peers[i]) {
			next[i] = old
		} else {
			old.stop(i >= 0 && cfg.RestartTime > 0)
		}
	}
	for i, peer := range cfg.Peers {
		if next[i] == nil {
			next[i] = &session{settings: settingsOf(cfg, peer), log: s.log.With(zap.Stringer("peer", peer.Address))}
		}
	}
	s.cfg, s.sessions = cfg, next
}

func (s *Speaker) syncLocked() {
	if !s.derivedID.IsValid() {
		s.derivedID = deriveRouterID(s.cfg.Peers, localAddress)
	}
	for _, session := range s.sessions {
		if len(session.announced) > 0 {
			s.convergedAt = time.Now().Add(s.cfg.WithdrawWait)
		}
		session.sync(s.cfg, cmp.Or(s.cfg.RouterID, s.derivedID), s.announcedLocked())
	}
}

func (s *Speaker) announcedLocked() []netip.Addr {
	if s.stalled {
		return nil
	}
	return s.wanted
}

// Announced lists the addresses that are being announced.
func (s *Speaker) Announced() []netip.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.announcedLocked()
}

// WithdrawWait returns how much longer traffic may arrive for withdrawn routes.
func (s *Speaker) WithdrawWait() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(0, time.Until(s.convergedAt))
}

// Sessions describes the sessions, in the order of the file.
func (s *Speaker) Sessions() (sessions []admin.BGPSession) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		sessions = append(sessions, session.status())
	}
	return sessions
}

// CheckHandover fails if a router would drop routes when its session passes to
// another process.
func (s *Speaker) CheckHandover() error {
	// A router drops the stale routes of an earlier process if this process also exits
	// before it has announced its own (RFC 4724 section 4.2). So wait for that.
	silent := func(session admin.BGPSession) bool { return session.Routes == 0 }
	for time.Since(s.startedAt) < establishTimeout && len(s.Announced()) > 0 && slices.ContainsFunc(s.Sessions(), silent) {
		time.Sleep(20 * time.Millisecond)
	}
	for _, session := range s.Sessions() {
		if session.Routes > 0 && !session.Graceful {
			return fmt.Errorf("the BGP session with %s has no graceful restart, so the router would drop this node's routes; "+
				"turn that on at both ends, or run `fwd drain --node` first", session.Peer)
		}
	}
	return nil
}

// Close ends the sessions. With keepRoutes it ends them as a crash would, so that the
// routers keep the routes for the graceful restart time.
func (s *Speaker) Close(keepRoutes bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.closed)
	var stopping sync.WaitGroup
	for _, session := range s.sessions {
		stopping.Go(func() { session.stop(keepRoutes) })
	}
	stopping.Wait()
	s.sessions = nil
}

func (s *Speaker) watchWorkers(checkWorkers func()) {
	for {
		select {
		case <-s.closed:
			return
		case <-time.After(time.Second):
		}
		s.mu.Lock()
		holdTime := s.cfg.HoldTime
		s.mu.Unlock()
		withdrawn := make(chan struct{})
		timer := time.AfterFunc(holdTime, func() {
			s.log.Error("a worker hangs; withdrawing all routes until it goes on")
			s.setStalled(true)
			close(withdrawn)
		})
		checkWorkers()
		if stopped := timer.Stop(); !stopped {
			<-withdrawn
			s.setStalled(false)
		}
	}
}

func (s *Speaker) setStalled(stalled bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stalled = stalled
	s.syncLocked()
}
