package pool

import (
	"bytes"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/policy/balance"
)

func withPersistence(p config.Pool) config.Pool {
	p.Policy = balance.PolicyRoundRobin
	p.Persistence = &balance.Persistence{TTL: time.Hour, IPv4Prefix: 32, IPv6Prefix: 64, MaxEntries: 1000}
	return p
}

func clientNumber(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

// homeOf returns the address of the backend that a client is tied to at some time, or "".
func homeOf(view *View, client netip.Addr, at time.Duration) string {
	if preview, _ := view.Pools["web"].IPv4.DryRun(balance.Request{Source: client, Now: at}); preview.Remembered {
		return view.Members[preview.ID].Address
	}
	return ""
}

// visit gives a client a flow to a member, and returns what ends it.
func visit(mem *Member, client netip.Addr, at time.Duration) (end func()) {
	hold := mem.Home.Hold(client, 0, balance.Proven, at)
	return func() { mem.Home.Release(client, hold, at) }
}

func TestABackendThatDrainsKeepsOnlyClientsWithOpenFlows(t *testing.T) {
	file := func(edit func(*config.Pool)) config.Pool {
		p := withPersistence(withChecks(a, b))
		edit(&p)
		return p
	}
	for name, c := range map[string]struct {
		stop  func(*rig)
		keeps bool
	}{
		"command":  {func(r *rig) { r.must(r.Drain("web", a)) }, true},
		"weight 0": {func(r *rig) { r.apply(file(func(p *config.Pool) { p.Backends[0].Weight = 0 })) }, true},
		"removal":  {func(r *rig) { r.apply(file(func(p *config.Pool) { p.Backends = p.Backends[1:] })) }, true},
		"standby":  {func(r *rig) { r.apply(file(func(p *config.Pool) { p.Backends[0].Priority = 1 })) }, true},
		"down":     {func(r *rig) { r.set(refusing, a) }, false},
		"drained and down": {func(r *rig) {
			r.must(r.Drain("web", a))
			r.set(refusing, a)
		}, false},
		"ejected": {func(r *rig) {
			r.apply(file(func(p *config.Pool) {
				p.Passive = &config.Passive{Failures: 1, EjectionTime: time.Hour, MaxEjectionTime: time.Hour, MaxEjectedPercent: 50}
			}))
			r.Eject(r.member(a), "it fails")
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, busy, idle := start(t, withPersistence(withChecks(a, b))), clientNumber(1), clientNumber(2)
				visit(r.member(a), busy, 0)
				visit(r.member(a), idle, 0)()
				r.setFlows(a, 1)
				c.stop(r)
				r.advance(10 * time.Second)
				if got := homeOf(r.current(), busy, 0); (got == a) != c.keeps || homeOf(r.current(), idle, 0) != "" {
					t.Errorf("the busy client is tied to %q, and the idle one to %q", got, homeOf(r.current(), idle, 0))
				}
				r.advance(time.Minute)
				if got := homeOf(r.current(), busy, 0); got != "" {
					t.Errorf("after drain_timeout the client is tied to %s", got)
				}
			})
		})
	}
}

func TestARemovedBackendStaysUntilNoWorkerCanRecallIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{})
		r.Apply([]config.Pool{withPersistence(web(a, b))})
		r.adopt()
		r.Apply([]config.Pool{withPersistence(web(b))})
		r.adopt()
		r.advance(time.Second)
		r.setFlows(a, 1) // by a worker that still has it as draining
		r.adopt()
		r.adopt()
		if r.member(a) == nil {
			t.Fatal("the backend is gone, and has a flow")
		}
		r.setFlows(a, 0)
		r.advance(time.Second)
		r.adopt()
		if r.member(a) != nil {
			t.Error("the backend is still there without a flow")
		}
	})
}

// A pool of two, outside any bubble, since copies read the real clock.
func persistentManager(t testing.TB, entries int) (*Manager, config.Pool) {
	m, p := New(Options{}), withPersistence(web(a, b))
	t.Cleanup(m.Close)
	p.Persistence.MaxEntries = entries
	m.Apply([]config.Pool{p})
	return m, p
}

func TestAReloadThatChangesTheSettingsKeepsClients(t *testing.T) {
	m, p := persistentManager(t, 1000)
	now := balance.Now()
	visit(m.View().Members[1], clientNumber(0), now)()
	for i, edit := range []func(*balance.Persistence){
		func(c *balance.Persistence) { c.TTL = time.Minute },
		func(c *balance.Persistence) { c.MaxEntries = 5000 },
		func(c *balance.Persistence) { c.IPv6Prefix = 48 },
	} {
		p.Persistence = new(*p.Persistence)
		edit(p.Persistence)
		change := m.Prepare([]config.Pool{p})
		visit(m.View().Members[1], clientNumber(i+1), now)()
		m.Commit(change)
		for n := range i + 2 {
			if view := m.View(); homeOf(view, clientNumber(n), now) != b || homeOf(view, clientNumber(n), now+time.Minute) != "" {
				t.Errorf("after change %d, client %d is not tied to %s for a minute", i, n, b)
			}
		}
	}
}

func TestASuccessorGetsClientsWithTheirRemainingTTL(t *testing.T) {
	const clients = 3 * clientsPerMessage
	old, _ := persistentManager(t, 10*clients)
	next, _ := persistentManager(t, 20*clients)
	members, now := old.View().Members, balance.Now()
	usedAt := func(n int) time.Duration { return now - time.Duration(n) }
	sending := old.CopyClients()
	for n := range clients {
		visit(members[n%2], clientNumber(n), usedAt(n))()
		if n == clients-100 {
			_ = sending.Send(AllChanges, next.RestoreClients) // a failure shows below
		}
	}
	sent := 0
	err := sending.Send(FewChanges, func(message []byte) error {
		sent += len(message) / clientSize
		return next.RestoreClients(message)
	})
	if err != nil || sent > 500 {
		t.Fatalf("%v; %d clients were sent for 99 changes", err, sent)
	}
	for n := range clients {
		expiry := usedAt(n) + time.Hour
		if view := next.View(); homeOf(view, clientNumber(n), expiry-1) != members[n%2].Address || homeOf(view, clientNumber(n), expiry) != "" {
			t.Fatalf("client %d has lost its backend or its ttl", n)
		}
	}
}

func TestClientsV1AreStillRead(t *testing.T) {
	m, p := persistentManager(t, 10)
	p.Persistence = &balance.Persistence{TTL: 1 << 62, IPv4Prefix: 32, IPv6Prefix: 64, MaxEntries: 10} // however long the host has been up
	m.Apply([]config.Pool{p})
	sample := formattest.Read(t, "testdata/v1/clients.bin")
	for _, size := range []int{0, 1, 5, len(sample) - 1} {
		wantError(t, m.RestoreClients(sample[:size]), "malformed")
	}
	if err := m.RestoreClients(sample); err != nil || homeOf(m.View(), clientNumber(1), 0) != b || homeOf(m.View(), netip.MustParseAddr("2001:db8::2"), 0) != a {
		t.Errorf("%v; the sample's clients are not found", err)
	}
	var again []byte
	_ = m.CopyClients().Send(AllChanges, func(message []byte) error { again = append(again, message...); return nil })
	if !bytes.Equal(again, sample) {
		t.Errorf("they are now sent as %x", again)
	}
}
