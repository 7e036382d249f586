package pool

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

func TestIDsOutliveTheViewsThatUseThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{})
		view := func(backends ...string) *View {
			r.Apply([]config.Pool{web(backends...)})
			r.advance(time.Second)
			return r.View()
		}
		first := view(a, b)
		r.Adopted(first)
		draining := view(a)
		if view(a).Members[1] == nil || first.Members[1].State != Serving {
			t.Fatal("a member went while workers could still pick it")
		}
		first.Members[1].Load.Tracked.Store(1)
		r.Adopted(draining)
		if back := view(a, b).Members[1]; back.State != Serving || back.Load != first.Members[1].Load {
			t.Fatalf("came back as %+v", back)
		}
		r.Adopted(view(a))
		first.Members[1].Load.Tracked.Store(0)
		without := view(a)
		if without.Members[1] != nil || view(a, c).Members[1] != nil {
			t.Fatal("the member stayed, or its ID was reused too early")
		}
		r.Adopted(without)
		if reused := view(a, c, d).Members[1]; reused == nil || reused.Name != d {
			t.Fatalf("ID 1 is %+v", reused)
		}
	})
}

func TestOnlyWhatChangedIsRebuilt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		other := web(c, d)
		other.Name = "other"
		r := start(t, other, web(a, b, "2001:db8::1"))
		before := r.current()
		r.apply(other, web(b, "2001:db8::1", a))
		if r.current() != before {
			t.Error("a reload that changed nothing made a new view")
		}
		r.must(r.Drain("web", a))
		was, is := before.Pools["web"], r.current().Pools["web"]
		if r.current().Pools["other"] != before.Pools["other"] || is.IPv6 != was.IPv6 || is.IPv4 == was.IPv4 {
			t.Error("the wrong pickers were rebuilt")
		}
	})
}

func TestTheLargestFileFits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pools := slices.Repeat([]config.Pool{web(many(16)...)}, config.MaxBackends/16)
		for i := range pools {
			pools[i].Name, pools[i].TableSize = strconv.Itoa(i), 17
		}
		r := start(t, pools...)
		before := r.current()
		r.must(r.Drain("7", pools[7].Backends[0].Name))
		changed := 0
		for id, mem := range r.current().Members {
			if mem != before.Members[id] {
				changed++
			}
		}
		if len(before.Members) != config.MaxBackends || len(before.Pools) != len(pools) || changed != 1 {
			t.Errorf("%d members in %d pools, and a drain changed %d", len(before.Members), len(before.Pools), changed)
		}
	})
}

// placement is where each of some flows goes.
func (r *rig) placement() (addrs [2000]netip.Addr) {
	view := r.current()
	for i := range addrs {
		id, _ := view.Pools["web"].IPv6.PickStateless(balance.Request{FlowHash: uint64(i) * 0x9e3779b97f4a7c15})
		addrs[i] = view.Members[id].Addr
	}
	return addrs
}

func TestSpellingAndOrderDoNotMoveFlows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if start(t, web("2001:db8::1", "2001:db8::a")).placement() != start(t, web("2001:DB8:0::A", "2001:0db8::1")).placement() {
			t.Error("two balancers disagree")
		}
	})
}

func TestTheTableKeepsItsSizeWhenBackendsGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := web(many(656)...) // one more than the smallest table is for
		p.TableSize = 0
		r := start(t, p)
		before, moved := r.placement(), 0
		r.must(r.Drain("web", p.Backends[0].Name))
		for i, addr := range r.placement() {
			if addr != before[i] {
				moved++
			}
		}
		if moved > len(before)/10 {
			t.Errorf("%d of %d flows moved", moved, len(before))
		}
	})
}

func TestPersistenceSurvivesReloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file := func(backends ...string) config.Pool {
			p := web(backends...)
			p.Policy = balance.PolicyRoundRobin
			p.Persistence = &balance.Persistence{TTL: time.Hour, IPv4Prefix: 32, IPv6Prefix: 64, MaxEntries: 100}
			return p
		}
		r := start(t, file(a, b))
		pick := func() uint32 {
			id, _ := r.current().Pools["web"].IPv4.Pick(balance.Request{Source: netip.MustParseAddr("198.51.100.1")})
			return id
		}
		home := pick()
		for _, p := range []config.Pool{file(a, b), file(a, b, c), file(d, c, b, a)} {
			r.apply(p)
			if pick() != home {
				t.Fatal("the client moved")
			}
		}
	})
}

func TestBackendsLeftOutJoinWhenThereIsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, Options{})
		r.ids.limit = 2
		go r.controlLoop()
		r.apply(web(a, b))
		r.setFlows(b, 1)
		r.apply(web(a, c))
		r.wantServing(a)
		if r.logs.FilterMessage("backends are left out").Len() != 1 {
			t.Errorf("log %v", r.logs.All())
		}
		r.setFlows(b, 0)
		r.advance(pollInterval)
		r.wantServing(a, c)
	})
}
