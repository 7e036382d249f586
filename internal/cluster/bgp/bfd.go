package bgp

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/osrg/gobgp/v4/api"
	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

// FRR 8.4 and BIRD 2.0 take even AdminDown for a failure: they end an established BGP session and
// drop its routes. So BFD may end only while the router has no session, and keeps the routes by
// graceful restart.
const (
	// bfdEndPause separates the end of BFD from the BGP sessions before and after it.
	bfdEndPause = 500 * time.Millisecond
	// bfdStartTime is longer than GoBGP takes to bring BFD up.
	bfdStartTime = 3 * time.Second
)

// firstDialDelay is how long a process that inherits routes waits for BFD to come up, which shows
// that the router knows of the end of its predecessor's. The routes must outlast it.
func firstDialDelay(cfg *config.BGP) time.Duration {
	var longest time.Duration
	for _, peer := range cfg.Peers {
		longest = max(longest, peer.BFD.DetectionTime())
	}
	if err := checkBFDPorts(); err == nil && longest == 0 { // nor has the predecessor any
		return 0
	}
	return min(longest+bfdStartTime, cfg.RestartTime/3)
}

// bfdPorts are those of RFC 5881 and, for multihop, RFC 5883. GoBGP listens on both.
var bfdPorts = []int{3784, 4784}

// bfdSessions runs BFD with the routers. Only one GoBGP server can hear them, so it has one of
// its own, whose peers never speak BGP. That also lets BFD change without touching a BGP session.
//
// It is for the router to end a BGP session when BFD fails. If a node did so too, every node
// would give up its routes when only the router's BFD daemon had died.
//
// It belongs to the Speaker's goroutine.
type bfdSessions struct {
	log       *zap.Logger
	server    *goBGP // nil while no router has BFD
	peers     map[netip.Addr]bfdPeer
	up        map[netip.Addr]bool // as of the latest sync
	lastError string              // of the latest sync, or ""
}

type bfdPeer struct {
	config.BFD
	local netip.Addr
}

func (b *bfdSessions) sync(wanted map[netip.Addr]bfdPeer) {
	if len(wanted) == 0 {
		b.stop()
		return
	}
	if err := b.configure(wanted); err == nil {
		b.lastError = ""
	} else if err.Error() != b.lastError {
		b.lastError = err.Error()
		b.log.Warn("cannot run BFD yet; retrying", zap.Error(err))
	}
	if b.server == nil {
		return
	}
	before := b.up
	b.up = map[netip.Addr]bool{}
	b.server.ListBfdPeer(context.Background(), func(address string, state *api.BfdPeerState) {
		router := netip.MustParseAddr(address)
		b.up[router] = state.GetSessionState() == api.BfdSessionState_BFD_SESSION_STATE_UP
		switch was, is := before[router], b.up[router]; {
		case is && !was:
			b.log.Info("BFD is up", zap.Stringer("peer", router))
		case was && !is:
			b.log.Warn("BFD is down", zap.Stringer("peer", router))
		}
	})
}

func (b *bfdSessions) configure(wanted map[netip.Addr]bfdPeer) (err error) {
	if b.server == nil {
		if err := checkBFDPorts(); err != nil {
			return err
		}
		const anyASN, anyID = 1, "0.0.0.1" // no router sees them
		b.server, err = startGoBGP(anyASN, netip.MustParseAddr(anyID), b.log)
		if err != nil {
			return err
		}
		b.peers = map[netip.Addr]bfdPeer{}
	}
	ctx := context.Background()
	for router := range b.peers {
		if _, kept := wanted[router]; !kept {
			if err := b.server.DeletePeer(ctx, &api.DeletePeerRequest{Address: router.String()}); err != nil {
				return err
			}
			delete(b.peers, router)
		}
	}
	for router, peer := range wanted {
		if old, known := b.peers[router]; !known {
			err = b.server.AddPeer(ctx, &api.AddPeerRequest{Peer: peer.toAPI(router)})
		} else if old != peer {
			_, err = b.server.UpdatePeer(ctx, &api.UpdatePeerRequest{Peer: peer.toAPI(router)})
		}
		if err != nil {
			return err
		}
		b.peers[router] = peer
	}
	return nil
}

// checkBFDPorts is needed because GoBGP shares the ports, and so would take another program's
// packets. In an upgrade it also makes the successor wait for the old process's AdminDown.
func checkBFDPorts() error {
	for _, port := range bfdPorts {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: port})
		if err != nil {
			return fmt.Errorf("%w; stop the program that `ss -ulp sport = %d` shows, or turn bfd off", err, port)
		}
		conn.Close()
	}
	return nil
}

func (p bfdPeer) toAPI(router netip.Addr) *api.Peer {
	interval := uint32(p.Interval.Microseconds())
	return &api.Peer{
		// Without an AS number any TTL is accepted in multihop, where BIRD does not send 255.
		Conf:      &api.PeerConf{NeighborAddress: router.String()},
		Transport: &api.Transport{LocalAddress: p.local.String(), PassiveMode: true},
		Bfd: &api.BfdPeerConfig{
			Enabled: true, Multihop: p.Multihop,
			DesiredMinimumTxInterval: interval, RequiredMinimumReceive: interval, DetectionMultiplier: uint32(p.Multiplier),
		},
	}
}

func (b *bfdSessions) state(router netip.Addr) (state, problem string) {
	if b.up[router] {
		return admin.BFDUp, ""
	}
	const silent = "no answer; check that the router runs BFD with this node, that both agree on multihop, and that UDP ports 3784 and 4784 are open"
	return admin.BFDDown, cmp.Or(b.lastError, silent)
}

func (b *bfdSessions) stop() {
	if b.server != nil {
		b.server.stop(false)
	}
	*b = bfdSessions{log: b.log}
}
