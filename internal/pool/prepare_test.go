package pool

import (
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// largeTable is more slots than a View fills without need.
const largeTable = optionalSlots + 7

func large(p config.Pool) config.Pool {
	p.TableSize = largeTable
	return p
}

func TestACommitBuildsNoTable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		persistent, slow, tunnels := web(a, b), web(a, b, c), web(a, b, "2001:db8::1", "2001:db8::2")
		persistent.Persistence = &balance.Persistence{TTL: time.Minute, MaxEntries: 65536}
		slow.SlowStart = time.Hour
		tunnels.Tunnels, tunnels.Persistence = &config.TunnelUse{WithIPv4: true}, persistent.Persistence
		r := newRig(t, Options{})
		for i, p := range []config.Pool{
			withChecks(a, b, c),
			withChecks(a, b, d), // c leaves at once, and d awaits its first check
			persistent, slow, tunnels, persistent,
		} {
			change := r.Prepare([]config.Pool{large(p)})
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			r.Commit(change)
			r.View()
			runtime.ReadMemStats(&after)
			if allocated := after.TotalAlloc - before.TotalAlloc; allocated > largeTable {
				t.Errorf("commit %d allocated %d bytes", i, allocated)
			}
		}
	})
}

func TestAJoiningBackendDoesNotHoldUpAFailover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		other := large(withChecks(c, d))
		other.Name = "other"
		r := newRig(t, Options{})
		r.set(refusing, b)
		r.apply(large(withChecks(a, b)), other)
		for range 2 { // the checks start, and find b down
			r.adopt()
			r.advance(5 * time.Second)
		}
		r.set(answering, b)
		r.set(refusing, d)
		r.advance(5 * time.Second)

		view := r.adopt()
		if web, other := shares(view, "web"), shares(view, "other"); web[a] != shareSamples || other[c] != shareSamples {
			t.Errorf("the first view has %v and %v; want d out, and b not yet in", web, other)
		}
		go r.controlLoop()
		synctest.Wait()
		r.wantServing(a, b)
	})
}

func TestATableBuiltAsideNeverBringsBackABackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{})
		r.apply(large(web(a, b, c)))
		order := func(give func(pool, backend string) error, backends ...string) {
			for _, backend := range backends {
				r.must(give("web", backend))
			}
			r.adopt()
			synctest.Wait() // a postponed table is built, and awaits the next view
		}
		r.adopt()
		order(r.Drain, b, c)
		order(r.Enable, b, c)
		order(r.Drain, c)
		r.wantServing(a)
		r.adopt()
		r.wantServing(a, b)
	})
}
