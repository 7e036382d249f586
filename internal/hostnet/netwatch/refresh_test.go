package netwatch

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/sys/concurrent"
)

func TestSilentMACChangeIsFound(t *testing.T) {
	t.Parallel()
	const refresh, newMAC = time.Second, "02:00:00:00:bb:00"
	r := newRig(t)
	r.ip(r.peers[0], "addr add 10.0.0.3/24 dev eth0; addr add 10.0.0.4/24 dev eth0;"+
		"addr add fd00::3/64 dev eth0 nodad; addr add fd00::4/64 dev eth0 nodad")
	r.ip(r.box, "route add default via 10.0.0.1; route add ::/0 via fe80::1 dev eth0;"+
		"neigh add 10.0.0.4 lladdr "+mac0+" dev eth0 nud stale; neigh add fd00::4 lladdr "+mac0+" dev eth0 nud stale")
	backends := []netip.Addr{addr("10.0.0.3"), addr("fd00::3")}
	inUse := []netip.Addr{addr("10.0.0.4"), addr("fd00::4"), addr("192.0.2.1"), addr("2001:db8::1")}
	r.start(time.Hour).setBackendsAndWait(backends...)
	r.SetRefresh(refresh)
	allAt := func(mac string) bool {
		all := true
		for _, dst := range inUse {
			got := r.macFor(dst, 0) // marks the next hop as used
			all = all && got == mac
		}
		for _, dst := range backends { // Describe does not count as traffic
			all = all && r.Table().Describe(dst) == mac+" on eth0"
		}
		return all
	}
	if !allAt(mac0) {
		t.Fatal("not all next hops are in the table once resolved")
	}

	r.ip(r.peers[0], "link set eth0 address "+newMAC)
	start := time.Now()
	r.await("the new MAC", func() bool { return allAt(newMAC) })
	if took := time.Since(start); took > refresh+5*time.Second {
		t.Errorf("found after %s, later than promised", took)
	} else {
		t.Logf("found after %s", took)
	}
	if n := r.logged("changed its MAC"); n != 6 {
		t.Errorf("%d changes logged, want 6", n)
	}
}

func TestProbesChangeNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	labtest.Check(t, r.peers[0].EnableForwarding())
	r.ip(r.box, "neigh add 10.0.0.3 lladdr "+mac1+" dev eth0 nud permanent; neigh add 10.0.0.4 lladdr "+mac1+" dev eth0 nud noarp;"+
		"neigh add 10.0.0.5 lladdr "+mac1+" dev eth0 nud stale extern_learn; neigh add 10.0.0.6 lladdr "+mac1+" dev eth0 nud stale")
	const show = "neigh show nud all 10.0.0.3; neigh show nud all 10.0.0.4; neigh show nud all 10.0.0.5; neigh show 10.0.0.6"
	before := r.ip(r.box, show)
	r.start(20*time.Millisecond).setBackendsAndWait(addr("10.0.0.1"), addr("fd00::1"), addr("10.0.0.3"), addr("10.0.0.4"), addr("10.0.0.5"))
	awaitSweeps := func() {
		for range 10 {
			var last, now time.Time
			r.withLock(func() { last = r.schedule.lastSweep })
			r.await("a sweep", func() bool { r.withLock(func() { now = r.schedule.lastSweep }); return now.After(last) })
		}
	}
	awaitSweeps() // the peer's answers leave entries of their own
	labtest.Check(t, r.Sync())
	concurrent.Poll(r.changed)
	awaitSweeps()
	labtest.Check(t, r.Sync())
	select {
	case <-r.Changed():
		t.Error("Changed fired although nothing changed")
	default:
	}
	if after := r.ip(r.box, show); after != before {
		t.Errorf("entries that are static or unused went from\n%s\nto\n%s", before, after)
	}
	if entry := r.ip(r.box, "neigh show fd00::1"); !strings.Contains(entry, "router") {
		t.Errorf("probing cleared the router flag: %s", entry)
	}
	r.ip(r.box, "neigh replace 10.0.0.3 lladdr "+mac0+" dev eth0")
	r.await("Changed", func() bool { return len(r.Changed()) > 0 })
}

func TestBackendNextHopsAreRetried(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	labtest.Check(t, r.box.Sysctl("net.ipv4.neigh.eth0.retrans_time_ms=20"))
	r.start(time.Hour).SetBackends([]netip.Addr{addr("10.0.0.3")})
	r.await("resolution to fail", func() bool { return strings.Contains(r.ip(r.box, "neigh show 10.0.0.3"), "FAILED") })
	if missing := r.missing(); len(missing) != 1 || missing[0].Addr != addr("10.0.0.3") {
		t.Errorf("missing = %v", missing)
	}
	r.ip(r.peers[0], "addr add 10.0.0.3/24 dev eth0")
	r.expect("10.0.0.3", mac0+" on eth0")

	r.ip(r.box, "neigh del 10.0.0.3 dev eth0")
	r.await("the entry to return", func() bool { return strings.Contains(r.ip(r.box, "neigh show 10.0.0.3"), mac0) })
}

func TestManyBackendsResolve(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.ip(r.peers[0], "route add local 10.8.0.0/16 dev lo")
	r.ip(r.box, "route add 10.8.0.0/16 dev eth0")
	var backends []netip.Addr
	for a := addr("10.8.0.1"); len(backends) < 300; a = a.Next() { // within the default gc_thresh2
		backends = append(backends, a)
	}
	r.start(time.Hour).setBackendsAndWait(backends...)
	for _, backend := range backends {
		if got := r.macFor(backend, 0); got != mac0 {
			t.Fatalf("%s is at %s", backend, got)
		}
	}
}

func TestFullNeighbourTableWarnsOnce(t *testing.T) {
	core, logs := observer.New(zap.WarnLevel)
	w := &Watcher{log: zap.New(core), ctx: t.Context()}
	for range 3 {
		w.logRefreshError(fib.NextHop{Addr: addr("fd00::1")}, unix.ENOBUFS)
	}
	if logs.Len() != 1 || !strings.Contains(logs.All()[0].Message, "net.ipv6.neigh.default.gc_thresh2 and gc_thresh3") {
		t.Errorf("logged %v", logs.All())
	}
}

func TestSchedule(t *testing.T) {
	hop := func(n int) fib.NextHop { return fib.NextHop{Addr: addr(fmt.Sprint("10.0.0.", n))} }
	gateway, backend, dead, client := hop(1), hop(2), hop(3), hop(4)
	start := time.Unix(0, 0)
	s := newSchedule(10*time.Second, start)
	traffic := []fib.NextHop{client}
	takeUsed := func() (used []fib.NextHop) { used, traffic = traffic, nil; return used }

	got := map[fib.NextHop][]int{}
	for second := range 21 {
		now := start.Add(time.Duration(second) * time.Second)
		s.setInterval(10 * time.Second) // a reload every second changes nothing
		s.setWanted([]fib.NextHop{gateway}, []fib.NextHop{backend, dead, backend}, now)
		s.advance(now, takeUsed, func() []fib.NextHop { return []fib.NextHop{dead} })
		for _, h := range s.take(batchSize) {
			got[h] = append(got[h], second)
		}
	}
	for h, want := range map[fib.NextHop][]int{
		gateway: {0}, backend: {0, 10, 20}, dead: {0, 1, 3, 7, 10, 15, 20}, client: {10},
	} {
		if !slices.Equal(got[h], want) {
			t.Errorf("%s was refreshed at %v, want %v", h.Addr, got[h], want)
		}
	}
}
