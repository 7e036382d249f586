package bgp

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/apiutil"
	wire "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"
	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

// session is a GoBGP server with one peer. If the peers shared a server, one router that
// is down would delay the others' routes for the whole of a graceful restart. It belongs
// to the Speaker's goroutine, apart from disconnectReason.
type session struct {
	settings
	log *zap.Logger

	locator locator
	ends    ends  // the latest that were found
	lost    error // why they cannot be found now, or nil

	server           *goBGP     // nil until it could be started
	local            netip.Addr // this end's address; invalid until there is a route
	dialAt, bfdAt    time.Time  // when BGP and BFD may begin
	lastError        string     // of the latest sync, or ""
	disconnectReason atomic.Pointer[string]

	announced     []netip.Addr
	announcedWith *config.BGP // the configuration that gave the routes their attributes
}

func (s *session) sync(cfg *config.BGP, id netip.Addr, addrs []netip.Addr) {
	var found ends
	var err error
	found, s.lost = s.locator.locate(s.BGPPeer)
	switch {
	case found != ends{} && s.ends != ends{} && found != s.ends:
		// It starts again in the next pass, so that BFD lets go of the old ends too.
		s.log.Info("a BGP peer's link has changed", zap.Stringer("router", found.router), zap.Stringer("local", found.local))
		s.stop(false)
		s.ends, s.local = ends{}, netip.Addr{}
	case s.server != nil: // even if the ends are lost, since the session may outlive that
		err = s.announce(cfg, addrs)
	case found != ends{}:
		s.ends = found
		err = s.start(cfg, id, addrs)
	}
	err = cmp.Or(err, s.lost)
	if err == nil {
		s.lastError = ""
	} else if err.Error() != s.lastError {
		s.lastError = err.Error()
		s.log.Error("cannot announce to a BGP peer; retrying", zap.Error(err))
	}
}

// start adds the routes before it dials. A router that has kept an earlier process's
// routes drops those that the first update lacks.
func (s *session) start(cfg *config.BGP, id netip.Addr, addrs []netip.Addr) (err error) {
	s.local, err = localAddress(s.ends)
	if err != nil || time.Now().Before(s.dialAt) {
		return err
	}
	s.server, err = startGoBGP(s.localASN, id, s.log)
	if err != nil {
		return err
	}
	ctx := s.server.running
	err = rejectLearnedRoutes(ctx, s.server.BgpServer)
	if err == nil {
		err = s.server.WatchEvent(ctx, server.WatchEventMessageCallbacks{OnPeerUpdate: s.peerEventLogger()}, server.WatchPeer())
	}
	if err == nil {
		err = s.announce(cfg, addrs)
	}
	if err == nil {
		err = s.server.AddPeer(ctx, &api.AddPeerRequest{Peer: s.peer(s.ends)})
	}
	if err != nil {
		s.stop(false)
	}
	return err
}

func (s *session) announce(cfg *config.BGP, addrs []netip.Addr) error {
	if cfg == s.announcedWith && slices.Equal(addrs, s.announced) {
		return nil
	}
	var added, removed []*apiutil.Path
	for _, addr := range addrs {
		if s.carries(addr) && (cfg != s.announcedWith || !containsSorted(s.announced, addr)) {
			added = append(added, s.path(cfg, addr))
		}
	}
	for _, addr := range s.announced {
		if s.carries(addr) && !containsSorted(addrs, addr) {
			removed = append(removed, s.path(cfg, addr))
		}
	}
	if len(removed) > 0 {
		if err := s.server.DeletePath(apiutil.DeletePathRequest{Paths: removed}); err != nil {
			return fmt.Errorf("withdraw: %w", err)
		}
	}
	if len(added) > 0 {
		if _, err := s.server.AddPath(apiutil.AddPathRequest{Paths: added}); err != nil {
			return fmt.Errorf("announce: %w", err)
		}
	}
	s.announced, s.announcedWith = addrs, cfg
	return nil
}

func containsSorted(sorted []netip.Addr, addr netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, addr, netip.Addr.Compare)
	return found
}

func (s *session) peerEventLogger() func(*apiutil.WatchEventMessage_PeerEvent, time.Time) {
	up := false
	return func(event *apiutil.WatchEventMessage_PeerEvent, _ time.Time) {
		switch state := event.Peer.State; {
		case event.Type != apiutil.PEER_EVENT_STATE:
		case state.SessionState == wire.BGP_FSM_ESTABLISHED:
			up = true
			s.disconnectReason.Store(nil)
			s.log.Info("BGP session established")
		case state.SessionState == wire.BGP_FSM_IDLE && (up || state.DisconnectMessage != ""):
			if was := s.disconnectReason.Swap(&state.DisconnectMessage); was == nil || *was != state.DisconnectMessage {
				s.log.Warn("BGP session ended", zap.String("reason", state.DisconnectMessage))
			}
			up = false
		}
	}
}

func idle(peer config.BGPPeer, problem string) admin.BGPSession {
	return admin.BGPSession{Interface: peer.Interface, Peer: peer.Address, ASN: peer.ASN, State: "idle", Problem: problem}
}

func (s *session) status() admin.BGPSession {
	status := idle(s.BGPPeer, s.lastError)
	status.Peer = cmp.Or(s.ends.router, s.Address)
	if s.server == nil {
		status.Problem = cmp.Or(status.Problem, settingUp)
		return status
	}
	answered := false
	err := s.server.ListPeer(context.Background(), &api.ListPeerRequest{EnableAdvertised: true}, func(p *api.Peer) {
		status.State = strings.ToLower(strings.TrimPrefix(p.GetState().GetSessionState().String(), "SESSION_STATE_"))
		if !status.Established() {
			answered = p.GetState().GetMessages().GetReceived().GetTotal() > 0
			return
		}
		if local, err := netip.ParseAddr(p.GetTransport().GetLocalAddress()); err == nil {
			s.local = local.Unmap() // the kernel may choose anew for each connection
		}
		s.bfdAt = time.Time{}
		status.EstablishedAt = p.GetTimers().GetState().GetUptime().AsTime()
		status.Graceful = s.restartTime > 0 && slices.ContainsFunc(p.GetState().GetRemoteCap(), func(c *api.Capability) bool { return c.GetGracefulRestart() != nil })
		status.Problem = cmp.Or(status.Problem, s.refusedFamily(p.GetState().GetRemoteCap()))
		for _, family := range p.GetAfiSafis() {
			status.Routes += int(family.GetState().GetAdvertised())
		}
	})
	switch ending := s.disconnectReason.Load(); {
	case err != nil:
		status.Problem = err.Error()
	case status.Established() || status.Problem != "":
	case ending != nil:
		status.Problem = *ending
	case answered: // GoBGP has no event for a refusal on a connection that it dialled
		status.Problem = "the router answers, but has not agreed to a session; check both ends' AS numbers and router IDs"
	default:
		status.Problem = "no answer yet; check that the router expects this node, with the same password"
	}
	return status
}

// refusedFamily says if a router on a link leaves out routes that no numbered peer is there for.
func (s *session) refusedFamily(offered []*api.Capability) string {
	if s.Link() == "" || len(s.announced) == 0 {
		return ""
	}
	extended := slices.ContainsFunc(offered, func(c *api.Capability) bool { return c.GetExtendedNexthop() != nil })
	for _, addr := range []netip.Addr{s.announced[0], s.announced[len(s.announced)-1]} { // one of each family
		isNumbered := func(p config.BGPPeer) bool { return p.Link() == "" && p.Address.Is4() == addr.Is4() }
		offersFamily := func(c *api.Capability) bool {
			return c.GetMultiProtocol() != nil && apiutil.ToFamily(c.GetMultiProtocol().GetFamily()) == familyOf(addr)
		}
		switch {
		case slices.ContainsFunc(s.announcedWith.Peers, isNumbered):
		case !slices.ContainsFunc(offered, offersFamily):
			return fmt.Sprintf("the router takes no %s routes; activate that family for this neighbour", familyOf(addr))
		case addr.Is4() && !s.NextHop4.IsValid() && !extended:
			return "the router takes no IPv4 route with an IPv6 next hop; turn on its extended next hop capability, or set an IPv4 next_hop"
		}
	}
	return ""
}

func (s *session) close(keepRoutes bool) {
	s.locator.close()
	s.stop(keepRoutes)
}

func (s *session) stop(keepRoutes bool) {
	if s.server == nil {
		return
	}
	s.server.stop(keepRoutes)
	s.server, s.announced, s.announcedWith = nil, nil, nil
}
