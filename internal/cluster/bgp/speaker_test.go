package bgp

import (
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
)

func TestHungWorkerWithdrawsRoutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var hung atomic.Bool
		s := New(zap.NewNop(), func() {
			for hung.Load() {
				time.Sleep(time.Second)
			}
		})
		defer s.Close(false)
		s.Announce(&config.BGP{HoldTime: 9 * time.Second}, []netip.Addr{netip.MustParseAddr("192.0.2.10")})
		for i, step := range []struct {
			hung      bool
			wait      time.Duration
			announced int
		}{{false, time.Minute, 1}, {true, 8 * time.Second, 1}, {true, 3 * time.Second, 0}, {false, 2 * time.Second, 1}} {
			hung.Store(step.hung)
			time.Sleep(step.wait)
			if got := len(s.Announced()); got != step.announced {
				t.Errorf("step %d: %d announced, want %d", i+1, got, step.announced)
			}
		}
	})
}

func TestDeriveRouterID(t *testing.T) {
	derive := func(sources ...string) string {
		peers := make([]config.BGPPeer, len(sources))
		for i, source := range sources {
			peers[i].Source, _ = netip.ParseAddr(source)
		}
		return deriveRouterID(peers, func(p config.BGPPeer) (netip.Addr, error) {
			if !p.Source.IsValid() {
				return p.Source, os.ErrNotExist
			}
			return p.Source, nil
		}).String()
	}
	if got := derive("no route", "2001:db8::2", "192.0.2.2", "198.51.100.2"); got != "192.0.2.2" {
		t.Errorf("with IPv4 routers it is %s", got)
	}
	hashed := derive("2001:db8::2")
	if id, _ := netip.ParseAddr(hashed); !id.Is4() || !id.IsGlobalUnicast() || hashed != derive("2001:db8::2", "2001:db8:1::2") || hashed == derive("2001:db8::3") {
		t.Errorf("with only IPv6 routers it is %s", hashed)
	}
}
