package netwatch

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/sys/concurrent"
)

const (
	viaPeer0 = "via 10.0.0.1 (" + mac0 + ") on eth0"
	viaPeer1 = "via 10.0.1.1 (" + mac1 + ") on eth1"
)

func TestRoutesAreMirrored(t *testing.T) {
	t.Parallel()
	r := newRig(t).start(time.Minute)
	labtest.Check(t, r.box.Sysctl("net.ipv4.nexthop_compat_mode=0"))
	for _, step := range []struct{ commands, dst, want string }{
		{"route add default via 10.0.0.1 table 7", "192.0.2.1", "no route"},
		{"route add default via 10.0.1.1 metric 20", "192.0.2.1", viaPeer1},
		{"route add default via 10.0.0.1 metric 10", "192.0.2.1", viaPeer0},
		{"", "10.0.0.255", "through the kernel"},
		{"", "10.0.0.2", "local"},
		{"route add local 10.1.0.0/24 dev lo", "10.1.0.1", "through the kernel"},
		{"route add blackhole 10.2.0.0/24", "10.2.0.1", "no route"},
		{"route replace 10.2.0.0/24 via inet6 fe80::1 dev eth1", "10.2.0.1", "via fe80::1 (" + mac1 + ") on eth1"},
		{"route replace unreachable 10.2.0.0/24", "10.2.0.1", "no route"},
		{"route del 10.2.0.0/24", "10.2.0.1", viaPeer0},
		{"route add 10.3.0.0/24 encap ip id 1 dst 10.0.0.1 dev eth0", "10.3.0.1", "through the kernel"},
		{"route add 10.4.0.0/24 tos 0x10 via 10.0.1.1", "10.4.0.1", "through the kernel"},
		{"route add 10.5.0.0/24 dev lo", "10.5.0.1", "through the kernel (not a dataplane interface)"},
		{"nexthop add id 1 via 10.0.1.1 dev eth1; route add 10.6.0.0/24 nhid 1", "10.6.0.1", viaPeer1},
		{"nexthop replace id 1 blackhole", "10.6.0.1", "no route"},
		{"nexthop del id 1", "10.6.0.1", viaPeer0},
		{"route add ::/0 via fe80::1 dev eth0 pref low", "2001:db8::1", "via fe80::1 (" + mac0 + ") on eth0"},
		{"route replace ::/0 nexthop via fd00::1 nexthop via fd01::1", "2001:db8::1",
			"via fd00::1 (" + mac0 + ") on eth0, via fd01::1 (" + mac1 + ") on eth1"},
		{"addr del 10.0.0.2/24 dev eth0", "192.0.2.1", viaPeer1}, // the kernel deletes the route without a notification
	} {
		r.ip(r.box, step.commands)
		r.expect(step.dst, step.want)
	}
	if n := r.logged("policy routing"); n != 0 || r.PolicyRouting() != nil {
		t.Errorf("%d warnings of the standard rules, and PolicyRouting says %v", n, r.PolicyRouting())
	}
	for _, rule := range []string{"rule add from 10.0.1.2 table 7", "rule add fwmark 1 table 1000"} {
		r.ip(r.box, rule)
		labtest.Check(t, r.Sync())
		if n := r.logged("policy routing"); n != 1 || r.PolicyRouting() == nil {
			t.Errorf("%d warnings after %q, want 1, and PolicyRouting says %v", n, rule, r.PolicyRouting())
		}
	}
	r.ip(r.box, "rule del table 7; rule del table 1000")
	labtest.Check(t, r.Sync())
	labtest.Check(t, r.PolicyRouting())
}

func TestMultipathFollowsWeightsAndCarrier(t *testing.T) {
	for name, commands := range map[string]string{
		"inline": "route add default nexthop via 10.0.0.1 weight 1 nexthop via 10.0.1.1 weight 3",
		"objects": "nexthop add id 1 via 10.0.0.1 dev eth0; nexthop add id 2 via 10.0.1.1 dev eth1;" +
			"nexthop add id 3 group 1/2,3; route add default nhid 3",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.ip(r.box, commands)
			r.start(time.Minute).setBackendsAndWait()
			share := func(mac string) (n int) {
				for hash := range uint32(1000) {
					if r.macFor(addr("192.0.2.1"), hash) == mac {
						n++
					}
				}
				return n
			}
			if a, b := share(mac0), share(mac1); a < 240 || a > 260 || a+b != 1000 {
				t.Errorf("shares are %d and %d, want 250 and 750", a, b)
			}
			labtest.Check(t, r.peers[1].SetDown("eth0"))
			r.await("all traffic to take eth0", func() bool { return share(mac0) == 1000 })
			r.expect("192.0.2.1", viaPeer0)
		})
	}
}

func TestLinkFlap(t *testing.T) {
	for _, cause := range []string{"carrier", "command"} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.ip(r.box, "route add 10.9.0.0/24 dev eth0; route add default via 10.0.1.1")
			r.start(time.Minute).setBackendsAndWait(addr("10.0.0.1"), addr("fd00::1"))
			end, readd := r.box, "addr replace fd00::2/64 dev eth0"
			if cause == "carrier" {
				end, readd = r.peers[0], "addr replace fd00::1/64 dev eth0 nodad"
			}

			labtest.Check(t, end.SetDown("eth0"))
			r.await("the link to be down", func() bool { return !r.Table().Links[0].Up })
			labtest.Check(t, r.Sync())
			for _, dst := range []string{"10.0.0.1", "fd00::1", "10.9.0.1"} {
				if link, ok := r.Table().OnLink(addr(dst)); !ok || link != 0 {
					t.Errorf("OnLink(%s) = %d, %t while the link is down", dst, link, ok)
				}
				if hop := r.Table().Lookup(addr(dst), 0); hop.Reach == fib.Direct && hop.Link == 0 {
					t.Errorf("%s is sent to the link that is down", dst)
				}
				r.expect(dst, "link down on eth0")
			}

			labtest.Check(t, end.SetUp("eth0"))
			r.ip(end, readd)
			r.expect("10.0.0.1", mac0+" on eth0")
			r.expect("fd00::1", mac0+" on eth0")
			if _, ok := r.Table().OnLink(addr("10.9.0.1")); ok != (cause == "carrier") {
				t.Errorf("OnLink = %t for a route that survives only a loss of carrier", ok)
			}
			if down, up := r.logged("link is down"), r.logged("link is up"); down != 1 || up != 1 {
				t.Errorf("logged down %d times and up %d times", down, up)
			}
		})
	}
}

func TestMTUsAreFollowed(t *testing.T) {
	t.Parallel()
	r := newRig(t).start(time.Minute)
	for _, step := range []struct {
		commands, dst string
		want          uint16
	}{
		{"link set eth1 mtu 9000", "10.0.1.77", 9000},
		{"route add 10.2.0.0/24 via 10.0.1.1 mtu 1300", "10.2.0.1", 1300},
		{"route replace 10.2.0.0/24 via 10.0.1.1 mtu lock 4000", "10.2.0.1", 4000},
		{"link set eth1 mtu 2000", "10.2.0.1", 2000},
		{"route add 2001:db8::/32 via fd00::1 mtu 1280", "2001:db8::1", 1280},
		{"link add other mtu 1420 up type veth peer name far; link set far up; route add 10.3.0.0/24 dev other", "10.3.0.1", 1420},
		{"link set other mtu 1440", "10.3.0.1", 1440},
		{"route add 10.4.0.0/24 tos 0x10 via 10.0.1.1", "10.4.0.1", 2000},
	} {
		r.ip(r.box, step.commands)
		r.await(fmt.Sprintf("MTU %d after %q", step.want, step.commands), func() bool {
			return r.Table().Lookup(addr(step.dst), 0).MTU == step.want
		})
	}
}

func TestLinksAndAddresses(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.ip(r.box, "link set eth1 down")
	r.start(time.Minute)
	if link, ok := r.Table().OnLink(addr("10.0.1.1")); !ok || link != 1 {
		t.Errorf("OnLink = %d, %t on a link that was down from the start", link, ok)
	}
	r.ip(r.box, "link set eth0 mtu 1400 address 02:00:00:00:00:77; addr add fd00::3/64 dev eth0 preferred_lft 0")
	labtest.Check(t, r.Sync())
	if link := r.Table().Links[0]; link.MTU != 1400 || link.MAC != [6]byte{2, 0, 0, 0, 0, 0x77} {
		t.Errorf("link = %+v", link)
	}
	if source, _ := r.Table().Source(addr("fd00::1")); source != addr("fd00::2") {
		t.Errorf("source = %s", source)
	}
	if locals := r.Table().Locals(); !slices.Contains(locals, addr("fd00::3")) || !slices.Contains(locals, addr("127.0.0.1")) {
		t.Errorf("locals = %v", locals)
	}
	r.ip(r.box, "link del eth1")
	labtest.Check(t, r.Sync())
	if link := r.Table().Links[1]; !link.Missing || link.Up {
		t.Errorf("a deleted link is %+v", link)
	}
	r.ip(r.box, "link add eth1 index 77 mtu 1300 type veth peer name eth9")
	labtest.Check(t, r.Sync())
	if link := r.Table().Links[1]; link.Missing || link.Index != 77 || link.MTU != 1300 {
		t.Errorf("a link that was made anew is %+v", link)
	}
}

func TestOverrunsAreSurvived(t *testing.T) {
	t.Parallel()
	r := newRig(t).start(time.Minute)
	r.ip(r.box, "neigh add 10.0.0.7 lladdr "+mac1+" dev eth0")
	r.expect("10.0.0.7", mac1+" on eth0")
	var flood strings.Builder
	for n := range 12000 {
		fmt.Fprintf(&flood, "neigh add fd00::1:%x lladdr %s dev eth0; route add 10.9.%d.%d via 10.0.0.1;", n, mac0, n>>8, n&255)
	}
	r.withLock(func() { r.ip(r.box, flood.String()+"neigh del 10.0.0.7 dev eth0") }) // stalls the reader
	// A job that waited for the lock would now cool down for several times as long as the flood took.
	concurrent.Notify(r.resync.urgent)
	concurrent.Notify(r.republish.urgent)
	r.expect("10.0.0.7", "unresolved on eth0")
	r.expect("fd00::1:2edf", mac0+" on eth0")
	r.expect("10.9.46.223", viaPeer0)
	r.await("the overrun to be logged", func() bool { return r.logged("overrun") > 0 })
}

func TestNothingIsLeftOpen(t *testing.T) {
	r := newRig(t)
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		labtest.Check(t, err)
		return len(entries)
	}
	files, goroutines := descriptors(), runtime.NumGoroutine()
	err := r.box.Do(func() error {
		_, err := Start(Options{Interfaces: []string{"eth0", "eht1"}, Refresh: time.Second})
		return err
	})
	const want = `interface "eht1" does not exist; set dataplane.interfaces to one of: lo, eth0, eth1`
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("Start: %v", err)
	}
	r.start(time.Second).setBackendsAndWait(addr("10.0.0.1"))
	r.Close()
	r.await("descriptors and goroutines to end", func() bool { return descriptors() <= files && runtime.NumGoroutine() <= goroutines })
}

func FuzzDecode(f *testing.F) {
	header := []byte{unix.AF_INET, 0, 0, 0, unix.RT_TABLE_MAIN, 0, 0, unix.RTN_UNICAST, 0, 0, 0, 0}
	f.Add(slices.Concat(header, []byte{20, 0, unix.RTA_MULTIPATH, 0, 16, 0, 0, 0, 2, 0, 0, 0, 8, 0, unix.RTA_GATEWAY, 0, 10, 0, 0, 1}))
	f.Add(slices.Concat(header, []byte{8, 0, attrNexthopID, 0, 1, 0, 0, 0, 12, 0, unix.NHA_GROUP, 0, 1, 0, 0, 0, 0, 0, 0, 0}))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := rtnl.Parse(data, unix.SizeofRtMsg)
		if err != nil {
			return
		}
		decodeNeighbour(m)
		if route, ok := (nexthopObjects{1: m}).decodeRoute(m); ok {
			table := fib.New([]fib.Link{{Index: 2, Up: true}}, fib.NewRoutes([]fib.Route{route}, nil), nil)
			if table.Lookup(route.Prefix.Addr(), 0).Reach == fib.Direct {
				t.Errorf("%+v is direct without a neighbour", route)
			}
		}
	})
}

func TestSourceAddressMatchesTheKernels(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.ip(r.box, "addr add 2001:db8:1::2/64 dev eth0; addr add 2001:db8:8000::2/64 dev eth0; addr add 10.0.5.2/24 dev eth0;"+
		"route add ::/0 via fd00::1; route add 2001:db8:7::/48 via fe80::1 dev eth1; route add default via 10.0.5.1")
	r.start(time.Hour)
	for _, dst := range []string{"fd00::9", "fd07::9", "2001:db8:1::9", "2001:db8:2::9", "2001:db8:8001::9", "2001:db8:7::9", "10.0.0.9", "192.0.2.9"} {
		labtest.Eventually(t, func() error { // a new address is tentative for a moment
			source, _ := r.Table().Source(addr(dst))
			if route := r.ip(r.box, "route get "+dst); !strings.Contains(route, fmt.Sprintf(" src %s ", source)) {
				return fmt.Errorf("the source is %s, but the kernel says %s", source, route)
			}
			return nil
		})
	}
}
