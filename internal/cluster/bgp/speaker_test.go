package bgp

import (
	"net/netip"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/config"
)

// The log stands in for GoBGP here: it holds up the speaker in the middle of a pass.
func TestAStuckSessionDelaysNoCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := make(chan struct{})
		core, _ := observer.New(zap.ErrorLevel)
		s := New(zap.New(core, zap.Hooks(func(zapcore.Entry) error { <-stuck; return nil })))
		// The families differ, so nothing can be dialled.
		cfg := &config.BGP{Peers: []config.BGPPeer{{Address: netip.MustParseAddr("127.0.0.1"), Source: netip.MustParseAddr("::1")}}}
		start := time.Now()
		for _, addrs := range [][]netip.Addr{nil, {netip.MustParseAddr("192.0.2.10")}, nil} {
			s.Announce(cfg, addrs)
			synctest.Wait()
			if status := s.Status(); len(status.Announced) != len(addrs) || status.Sessions[0].Established() {
				t.Errorf("%+v", status)
			}
		}
		s.Announce(nil, nil)
		if s.Status() != nil || time.Since(start) != 0 {
			t.Errorf("%+v after %s", s.Status(), time.Since(start))
		}
		s.Close(false)
		if took := time.Since(start); took != passTimeout {
			t.Errorf("Close took %s", took)
		}
		close(stuck)
	})
}

func TestDeriveRouterID(t *testing.T) {
	derive := func(sources ...string) string {
		peers := make([]config.BGPPeer, len(sources))
		for i, source := range sources {
			peers[i].Source, _ = netip.ParseAddr(source)
		}
		return deriveRouterID(peers, func(at ends) (netip.Addr, error) {
			if !at.local.IsValid() {
				return at.local, os.ErrNotExist
			}
			return at.local, nil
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
