package hostaddr

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

const boxMAC = "02:00:00:00:aa:00"

// rig is a box whose dataplane interfaces both lead to one peer.
//
//	box eth0 10.0.0.2 fd00::2 --- eth0 10.0.0.1 fd00::1 peer
//	    eth1 10.0.1.2 fd01::2 --- eth1 10.0.1.1 fd01::1
type rig struct {
	t         *testing.T
	box, peer *lab.Host
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	labtest.RequireProgram(t, "ip")
	l := labtest.New(t)
	r := &rig{t, labtest.Host(t, l, "box"), labtest.Host(t, l, "peer")}
	for _, host := range []*lab.Host{r.box, r.peer} {
		labtest.Check(t, host.Sysctl("net.ipv6.conf.default.accept_dad=0", "net.ipv6.conf.all.keep_addr_on_down=-1"))
	}
	for i, name := range []string{"eth0", "eth1"} {
		labtest.Check(t, lab.Connect(r.box, name, r.peer, name, 1))
		const commands = "addr add 10.0.%d.%d/24 dev %s; addr add fd0%[1]d::%[2]d/64 dev %[3]s"
		r.ip(r.box, fmt.Sprintf(commands, i, 2, name))
		r.ip(r.peer, fmt.Sprintf(commands, i, 1, name))
	}
	r.ip(r.box, "link set eth0 address "+boxMAC)
	return r
}

// ip runs commands separated by semicolons.
func (r *rig) ip(host *lab.Host, commands string) string {
	r.t.Helper()
	cmd := exec.Command("ip", "-oneline", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.ReplaceAll(commands, ";", "\n") + "\n")
	output, err := host.Run(cmd)
	labtest.Check(r.t, err)
	return output
}

func (r *rig) holder(interfaces ...string) (h *Holder) {
	labtest.Check(r.t, r.box.Do(func() (err error) {
		h, err = New(Options{Interfaces: interfaces})
		return err
	}))
	r.t.Cleanup(func() { h.Close() })
	return h
}

func (r *rig) set(h *Holder, list string) {
	r.t.Helper()
	labtest.Check(r.t, h.Set(addrs(list)))
}

func addrs(list string) (all []netip.Addr) {
	for field := range strings.FieldsSeq(list) {
		all = append(all, netip.MustParseAddr(field))
	}
	return all
}

// expect compares the box's /32 and /128 addresses, written as ADDRESS@INTERFACE.
func (r *rig) expect(want string) {
	r.t.Helper()
	var got []string
	for line := range strings.Lines(r.ip(r.box, "addr show")) {
		fields := strings.Fields(line)
		if len(fields) < 4 {
			continue
		}
		if p, err := netip.ParsePrefix(fields[3]); err == nil && p.IsSingleIP() && !p.Addr().IsLoopback() {
			got = append(got, p.Addr().String()+"@"+fields[1])
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, slices.Sorted(strings.FieldsSeq(want))) {
		r.t.Fatalf("the box has %v, want %s", got, want)
	}
}

func (r *rig) eventually(host *lab.Host, command, want string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if got := r.ip(host, command); !strings.Contains(got, want) {
			return fmt.Errorf("%s shows %q, want %q", command, got, want)
		}
		return nil
	})
}

func (r *rig) state() string { return r.ip(r.box, "addr show; route show table all") }

func TestHeldAddressesAnswerAndLeaveNoTrace(t *testing.T) {
	r := newRig(t)
	r.ip(r.box, "addr add 198.51.100.1/32 dev lo")
	r.ip(r.peer, "route add 192.0.2.0/24 dev eth1; route add 2001:db8::/64 dev eth1")
	r.eventually(r.box, "route show table all dev eth1", "local fd01::2")
	before := r.state()
	h := r.holder("eth0", "eth1")

	const held = "10.0.1.200 fd01::200 192.0.2.1 2001:db8::1"
	r.set(h, held+" 198.51.100.1 10.0.0.2 fd00::2 192.0.2.1")
	r.expect("198.51.100.1@lo 10.0.1.200@eth1 fd01::200@eth1 192.0.2.1@eth0 2001:db8::1@eth0 2001:db8::1@eth1")
	listener, err := r.box.Listen("tcp", ":80")
	labtest.Check(t, err)
	defer listener.Close()
	ctx, cancel := context.WithTimeout(t.Context(), labtest.Timeout)
	defer cancel()
	for _, addr := range addrs(held) {
		conn, err := r.peer.Dial(ctx, "tcp", net.JoinHostPort(addr.String(), "80"))
		labtest.Check(t, err)
		conn.Close()
	}

	r.set(h, "10.0.1.200 fd00::200 10.0.0.2")
	r.expect("198.51.100.1@lo 10.0.1.200@eth1 fd00::200@eth0")
	labtest.Check(t, h.Close())
	if after := r.state(); after != before {
		t.Errorf("the host went from\n%s\nto\n%s", before, after)
	}
}

func TestNeverChosenAsSource(t *testing.T) {
	r := newRig(t)
	h := r.holder("eth0")
	r.set(h, "10.0.0.200 fd00::10")
	r.ip(r.box, "route add 10.8.0.0/24 dev eth0")
	for range 2 {
		r.eventually(r.box, "route get 10.8.0.1", "src 10.0.0.2 ")
		r.eventually(r.box, "route get fd00::11", "src fd00::2 ")
		// Now the interface's own addresses are the later ones.
		r.ip(r.box, "addr del 10.0.0.2/24 dev eth0; addr del fd00::2/64 dev eth0; addr add 10.0.0.2/24 dev eth0; addr add fd00::2/64 dev eth0;"+
			"route replace 10.9.0.0/24 via 172.16.0.1 dev eth0 onlink")
		r.eventually(r.box, "route get 10.9.0.1", "src 10.0.0.2 ")
	}
}

func TestUnnumberedInterfaceKeepsItsRoutes(t *testing.T) {
	r := newRig(t)
	r.ip(r.box, "addr del 10.0.0.2/24 dev eth0; addr del 10.0.1.2/24 dev eth1; route add 10.8.0.0/24 via inet6 fd00::1")
	first, second := r.holder("eth0"), r.holder("eth1")
	r.set(first, "192.0.2.1")
	r.set(second, "192.0.2.2")
	r.expect("192.0.2.1@lo 192.0.2.2@lo")
	labtest.Check(t, first.Close())
	r.expect("192.0.2.2@lo")
	r.eventually(r.box, "route show", "10.8.0.0/24")
}

func TestRestoreAfterFlap(t *testing.T) {
	r := newRig(t)
	h := r.holder("eth0")
	const wanted = "10.0.0.200 fd00::200 fd00::2"
	r.set(h, wanted)
	r.ip(r.box, "link set eth0 down")
	r.expect("10.0.0.200@eth0")
	r.set(h, wanted) // a reload must not take fd00::2 from its owner
	r.ip(r.box, "link set eth0 up; addr del 10.0.0.200/32 dev eth0")
	labtest.Check(t, h.Restore())
	r.expect("10.0.0.200@eth0 fd00::200@eth0")

	r.ip(r.box, "addr add fd00::2/64 dev eth0; link set eth0 down; link set eth0 up")
	labtest.Check(t, h.Restore())
	r.expect("10.0.0.200@eth0 fd00::200@eth0")
	r.set(h, wanted) // with the link up, the owner is not going to restore fd00::2
	r.expect("10.0.0.200@eth0 fd00::200@eth0 fd00::2@eth0")

	r.ip(r.box, "link del eth0")
	labtest.Check(t, h.Close())
}

func TestLeftoversOfACrash(t *testing.T) {
	r := newRig(t)
	r.set(r.holder("eth0"), "10.0.0.200 10.0.0.201 fd00::200 fd00::201")
	r.set(r.holder("eth1"), "10.0.1.200")
	// Two of our addresses as a kernel without IFA_PROTO shows them, and two of the operator's.
	r.ip(r.box, fmt.Sprintf("addr add 10.0.0.202/32 dev eth0 scope host label eth0:fwd; addr add fd00::202/128 dev eth0 metric %d;"+
		"addr add 10.0.0.9/32 dev eth0 scope host; addr add fd00::9/128 dev eth0 preferred_lft 0", markMetric))
	before := r.ip(r.box, "addr show")

	refused := r.holder("eth0")
	labtest.Check(t, refused.Restore())
	labtest.Check(t, refused.Close())
	if after := r.ip(r.box, "addr show"); strings.Count(after, "\n") != strings.Count(before, "\n") {
		t.Errorf("a holder that was never set changed\n%s\nto\n%s", before, after)
	}

	const others = "10.0.0.9@eth0 fd00::9@eth0 10.0.1.200@eth1"
	h := r.holder("eth0")
	r.set(h, "10.0.0.200 fd00::200")
	r.expect(others + " 10.0.0.200@eth0 fd00::200@eth0")
	labtest.Check(t, h.Close())
	r.expect(others)
}

func TestNewAddressesAreAnnounced(t *testing.T) {
	r := newRig(t)
	for _, addr := range addrs("10.0.0.200 fd00::200") {
		r.ip(r.peer, fmt.Sprintf("neigh add %s lladdr 02:00:00:00:de:ad dev eth0 nud stale", addr))
	}
	h := r.holder("eth0")
	r.set(h, "10.0.0.200 fd00::200")
	r.eventually(r.peer, "neigh show 10.0.0.200", boxMAC)
	r.eventually(r.peer, "neigh show fd00::200", boxMAC)

	r.ip(r.box, "link set eth0 address 02:00:00:00:bb:00")
	labtest.Check(t, h.Restore())
	r.eventually(r.peer, "neigh show fd00::200", "02:00:00:00:bb:00")
}

func TestAnAddressOutsideOurSubnetsIsAnnouncedOnEveryLink(t *testing.T) {
	r := newRig(t)
	r.ip(r.box, "link set eth1 address "+boxMAC)
	const held = "203.0.113.7 2001:db8:7::7"
	each := func(visit func(addr netip.Addr, link string)) {
		for _, addr := range addrs(held) {
			visit(addr, "eth0")
			visit(addr, "eth1")
		}
	}
	each(func(addr netip.Addr, link string) {
		r.ip(r.peer, fmt.Sprintf("neigh add %s lladdr 02:00:00:00:de:ad dev %s nud stale", addr, link))
	})
	r.set(r.holder("eth0", "eth1"), held)
	each(func(addr netip.Addr, link string) {
		r.eventually(r.peer, fmt.Sprintf("neigh show %s dev %s", addr, link), boxMAC)
	})
}

func TestAnnouncementsAreRepeated(t *testing.T) {
	r := newRig(t)
	h := r.holder("eth0")
	var repeat func()
	h.after = func(_ time.Duration, f func()) *time.Timer { repeat = f; return nil }
	const held = "10.0.0.200 fd00::200"
	expectCorrection := func(announce func()) {
		for _, addr := range addrs(held) {
			r.ip(r.peer, fmt.Sprintf("neigh replace %s lladdr 02:00:00:00:de:ad dev eth0 nud stale", addr))
		}
		announce()
		for _, addr := range addrs(held) {
			r.eventually(r.peer, "neigh show "+addr.String(), boxMAC)
		}
	}
	expectCorrection(func() { r.set(h, held) })
	expectCorrection(repeat)
}

func TestAnAdvertisementSaysWhetherTheHostIsARouter(t *testing.T) {
	r := newRig(t)
	labtest.Check(t, r.box.Sysctl("net.ipv6.conf.eth0.forwarding=1", "net.ipv6.conf.eth1.forwarding=0"))
	r.ip(r.box, "link set eth1 address "+boxMAC)
	r.ip(r.peer, "neigh add fd00::200 lladdr 02:00:00:00:de:ad dev eth0 nud stale; neigh add fd01::200 lladdr 02:00:00:00:de:ad dev eth1 nud stale router")
	r.set(r.holder("eth0", "eth1"), "fd00::200 fd01::200")
	r.eventually(r.peer, "neigh show fd00::200", boxMAC+" router")
	r.eventually(r.peer, "neigh show fd01::200", boxMAC+" STALE")
}

func TestRefusedSetChangesNothing(t *testing.T) {
	r := newRig(t)
	labtest.Check(t, r.box.Sysctl("net.ipv6.conf.eth0.disable_ipv6=1"))
	h := r.holder("eth0")
	r.set(h, "10.0.0.200")
	for want, set := range map[string][]netip.Addr{
		"disable_ipv6":        addrs("10.0.0.201 fd00::200"),
		"not a plain unicast": addrs("10.0.0.201 224.0.0.1"),
		"the limit is 16384":  sequence("10.8.0.0", maxAddresses+1),
	} {
		if err := h.Set(set); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Set: %v, want %q", err, want)
		}
		r.expect("10.0.0.200@eth0")
	}
	// One interface with IPv6 is enough.
	r.set(r.holder("eth0", "eth1"), "10.0.0.200 2001:db8::1")
	r.expect("10.0.0.200@eth0 2001:db8::1@eth1")
}

func sequence(first string, n int) (all []netip.Addr) {
	for addr := netip.MustParseAddr(first); len(all) < n; addr = addr.Next() {
		all = append(all, addr)
	}
	return all
}

func TestManyAddresses(t *testing.T) {
	r := newRig(t)
	h := r.holder("eth0")
	wanted := append(sequence("10.8.0.0", 1000), sequence("fd00::1:0", 1000)...)
	for _, n := range []int{len(wanted), 1500, 0} {
		labtest.Check(t, h.Set(wanted[:n]))
		all, err := h.conn.Addresses()
		labtest.Check(t, err)
		if got := len(slices.DeleteFunc(all, func(a rtnl.Address) bool { return !isMarked(a) })); got != n {
			t.Errorf("holding %d addresses, want %d", got, n)
		}
	}
}
