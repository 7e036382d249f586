package bgp

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
)

func TestAHungCheckWithdrawsUntilItReturns(t *testing.T) {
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
