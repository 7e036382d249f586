package bgp

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/osrg/gobgp/v4/api"
	"github.com/osrg/gobgp/v4/pkg/apiutil"
	wire "github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"github.com/osrg/gobgp/v4/pkg/server"

	"example.com/fwd/internal/config"
)

// connectRetry is in seconds, and the least that GoBGP allows.
const connectRetry = 2

// settings are the parameters that cannot change without restarting a session.
type settings struct {
	config.BGPPeer
	localASN    uint32
	routerID    netip.Addr
	holdTime    time.Duration
	restartTime time.Duration
}

func settingsOf(cfg *config.BGP, peer config.BGPPeer) settings {
	peer.BFD = config.BFD{} // it can change at any time
	return settings{peer, cfg.ASN, cfg.RouterID, cfg.HoldTime, cfg.RestartTime}
}

// carries reports whether the session has a next hop for an address's family.
func (s *settings) carries(addr netip.Addr) bool {
	return s.Link() != "" || addr.Is4() == s.Address.Is4() || !s.nextHop(addr).IsUnspecified()
}

// nextHop is unspecified where GoBGP should fill in the session's own address. On a link that
// is an IPv6 address in both families (RFC 8950).
func (s *settings) nextHop(addr netip.Addr) netip.Addr {
	if addr.Is4() {
		return cmp.Or(s.NextHop4, netip.IPv4Unspecified())
	}
	return cmp.Or(s.NextHop6, netip.IPv6Unspecified())
}

func familyOf(addr netip.Addr) wire.Family {
	if addr.Is4() {
		return wire.RF_IPv4_UC
	}
	return wire.RF_IPv6_UC
}

func (s *settings) peer(at ends) *api.Peer {
	hold, restart := uint64(s.holdTime.Seconds()), uint32(s.restartTime.Seconds())
	peer := &api.Peer{
		Conf:         &api.PeerConf{NeighborAddress: at.router.String(), PeerAsn: s.ASN, AuthPassword: s.Password},
		Timers:       &api.Timers{Config: &api.TimersConfig{HoldTime: hold, KeepaliveInterval: hold / 3, ConnectRetry: connectRetry}},
		EbgpMultihop: &api.EbgpMultihop{Enabled: s.Multihop > 0, MultihopTtl: uint32(s.Multihop)},
		// Every start is signalled as a restart. Only then is the router told that
		// forwarding went on (RFC 4724 section 4.1), so that it keeps the routes it has.
		GracefulRestart: &api.GracefulRestart{Enabled: restart > 0, RestartTime: restart, DeferralTime: restart, LocalRestarting: restart > 0},
	}
	if at.local.IsValid() {
		peer.Transport = &api.Transport{LocalAddress: at.local.String()}
	}
	for _, addr := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		if family := familyOf(addr); s.carries(addr) {
			peer.AfiSafis = append(peer.AfiSafis, &api.AfiSafi{
				Config:            &api.AfiSafiConfig{Family: apiutil.ToApiFamily(family.Afi(), family.Safi()), Enabled: true},
				MpGracefulRestart: &api.MpGracefulRestart{Config: &api.MpGracefulRestartConfig{Enabled: restart > 0}},
			})
		}
	}
	return peer
}

// path is the host route to an address.
func (s *settings) path(cfg *config.BGP, addr netip.Addr) *apiutil.Path {
	// These fail only for an invalid address.
	prefix, _ := wire.NewIPAddrPrefix(netip.PrefixFrom(addr, addr.BitLen()))
	reach, _ := wire.NewPathAttributeMpReachNLRI(familyOf(addr), []wire.PathNLRI{{NLRI: prefix}}, s.nextHop(addr))

	attrs := []wire.PathAttributeInterface{wire.NewPathAttributeOrigin(wire.BGP_ORIGIN_ATTR_TYPE_IGP), reach}
	if cfg.Prepend > 0 {
		extra := wire.NewAs4PathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, slices.Repeat([]uint32{cfg.ASN}, cfg.Prepend))
		attrs = append(attrs, wire.NewPathAttributeAsPath([]wire.AsPathParamInterface{extra}))
	}
	if cfg.MED != nil {
		attrs = append(attrs, wire.NewPathAttributeMultiExitDisc(*cfg.MED))
	}
	var plain []uint32
	var large []*wire.LargeCommunity
	for _, c := range cfg.CommunitiesOf(addr) {
		if c.Large {
			large = append(large, wire.NewLargeCommunity(c.ASN, c.Value, c.Extra))
		} else {
			plain = append(plain, c.ASN<<16|c.Value)
		}
	}
	if plain != nil {
		attrs = append(attrs, wire.NewPathAttributeCommunities(plain))
	}
	if large != nil {
		attrs = append(attrs, wire.NewPathAttributeLargeCommunities(large))
	}
	return &apiutil.Path{Family: familyOf(addr), Nlri: prefix, Attrs: attrs}
}

// rejectLearnedRoutes keeps a router's own route to a VIP from displacing ours.
func rejectLearnedRoutes(ctx context.Context, s *server.BgpServer) error {
	own := &api.Policy{Name: "own", Statements: []*api.Statement{{
		Name:       "own",
		Conditions: &api.Conditions{RouteType: api.Conditions_ROUTE_TYPE_LOCAL},
		Actions:    &api.Actions{RouteAction: api.RouteAction_ROUTE_ACTION_ACCEPT},
	}}}
	if err := s.AddPolicy(ctx, &api.AddPolicyRequest{Policy: own}); err != nil {
		return err
	}
	return s.SetPolicyAssignment(ctx, &api.SetPolicyAssignmentRequest{Assignment: &api.PolicyAssignment{
		Name: "global", Direction: api.PolicyDirection_POLICY_DIRECTION_IMPORT,
		Policies: []*api.Policy{own}, DefaultAction: api.RouteAction_ROUTE_ACTION_REJECT,
	}})
}
