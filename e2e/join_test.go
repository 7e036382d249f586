package e2e

import (
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/site"
)

const refusedText = "refuses this node, which lacks its flows: it has another fleet.key; give every node the same"

var staleKey = strings.Repeat("77", 32)

func (r *fleetRig) fleetKeys(m *site.Member) site.Keys {
	return r.configs[m].Extra["fleet"].(site.Keys)
}

func (r *fleetRig) upgradeWithKey(m *site.Member, key any) {
	r.t.Helper()
	r.fleetKeys(m)["key"] = key
	r.check(m.Fwd.WriteConfig(r.configs[m]))
	_, err := m.Fwd.Upgrade(r.t.Context())
	r.check(err)
}

// expectRefused waits until a member's process has run for some time, in which it is never ready.
func (r *fleetRig) expectRefused(m *site.Member, uptime time.Duration) {
	r.t.Helper()
	r.awaitStatus(m, "the refusal", func(s admin.Status) bool {
		if s.Node.Ready {
			r.t.Fatalf("%s is ready beside a peer that refuses it", m.Name)
		}
		return s.At.Sub(s.StartedAt) > uptime && strings.Contains(s.NotReady, refusedText)
	})
}

func TestANodeWithAStaleKeyLeavesTheTrafficToItsPeer(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 2}, 2, site.Families...)
	r.startBIRD("")
	r.enableFlowSync()
	peer, stale := r.Members[0], r.Members[1]
	key := r.fleetKeys(peer)["key"]
	r.fleetKeys(stale)["key"], r.fleetKeys(stale)["catch_up_timeout"] = staleKey, "1s"
	r.start(peer)
	r.awaitRoutes(peer)
	conns := r.openBusyConns(r.VIP)
	r.addBackend(peer) // so that Maglev alone would misdirect flows

	r.expectSurvival(conns, "a start with a stale key, and an upgrade that keeps it", func() {
		r.start(stale)
		r.expectRefused(stale, 2*time.Second)
		r.upgradeWithKey(stale, staleKey)
		r.expectRefused(stale, 0)
		r.check(r.checkRoutes(peer))
	})
	r.expectSurvival(conns, "the key is mended", func() {
		r.upgradeWithKey(stale, key)
		r.awaitRoutes(peer, stale)
	})
	r.expectSurvival(conns, "an upgrade skips a step of a rotation", func() {
		r.upgradeWithKey(stale, staleKey+" "+key.(string))
		r.awaitRoutes(peer)
		r.expectRefused(stale, 0)
	})
	r.expectSurvival(conns, "the peer follows", func() {
		r.upgradeWithKey(peer, staleKey)
		r.awaitRoutes(peer, stale)
	})
}

func TestANodeWaitsUntilARefusingPeerOfTheReleaseHasGone(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 2, site.IPv4)
	r.enableFlowSync()
	peer, stale := r.Members[0], r.Members[1]
	peer.Fwd.Binary = releasedBinary(t)
	r.fleetKeys(stale)["key"], r.fleetKeys(stale)["catch_up_timeout"] = staleKey, "1s"
	r.start(peer)
	r.start(stale)
	r.expectRefused(stale, 2*time.Second)
	r.check(peer.Fwd.Kill())
	r.awaitStatus(stale, "that it is ready", func(s admin.Status) bool { return s.Node.Ready })
}

func TestARestartBesideAFrozenPeerKeepsItsRoutes(t *testing.T) {
	r := newFleetRig(t, site.Options{Mode: site.DSR, Backends: 1}, 2, site.Families...)
	r.startBIRD("")
	r.enableFlowSync()
	m, peer := r.Members[0], r.Members[1]
	delete(r.configs[peer].Extra, "bgp")
	r.bgp(m)["graceful_restart"] = "1m"
	r.start(m, peer)
	r.awaitRoutes(m)
	changes, done := make(chan netlink.RouteUpdate, 64), make(chan struct{})
	defer close(done)
	r.check(r.Router.Do(func() error { return netlink.RouteSubscribe(changes, done) }))

	r.check(peer.Fwd.Signal(syscall.SIGSTOP))
	r.check(m.Fwd.Kill())
	// Its first health checks get no answer either.
	r.check(r.Backends[0].Do(func() error {
		silent, err := net.Listen("tcp", ":81")
		if err == nil {
			t.Cleanup(func() { silent.Close() })
		}
		return err
	}))
	r.configs[m].Pools[site.Pool]["health"] = site.Keys{"type": "http", "port": 81, "interval": "1m", "timeout": "50s"}
	r.start(m)
	r.awaitStatus(m, "the routes sent", func(s admin.Status) bool {
		if !s.Node.Ready {
			t.Fatalf("it is not ready: %s", s.NotReady)
		}
		return s.BGP.Sessions[0].Routes == 1 && s.BGP.Sessions[1].Routes == 1
	})
	r.check(r.checkRoutes(m))
	for len(changes) > 0 {
		if change := <-changes; change.Protocol == unix.RTPROT_BIRD {
			t.Errorf("the router's route changed: %v", change)
		}
	}
}
