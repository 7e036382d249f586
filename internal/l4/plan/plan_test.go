package plan

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

const (
	snatAddr      = "10.0.0.200"
	first, second = "10.0.0.11", "10.0.0.12"
	udp443        = "listen: 192.0.2.10:443, protocol: udp, mode: "
)

func TestCheckNamesWhatTheHostLacks(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct {
		snat, backend, mode string
		ports               PortRange
		want                string
	}{
		{snatAddr, "10.0.0.2", "nat", linuxPorts, "an address of this host"},
		{snatAddr, "203.0.113.1", "dsr", linuxPorts, "is not on-link"},
		{snatAddr, "203.0.113.1", "gre", linuxPorts, ""},
		{snatAddr, "2001:db8::1", "gre", linuxPorts, "no IPv6 address"},
		{"10.0.0.2", first, "fullnat", PortRange{1024, 65000}, "leave fullnat only 279"},
		{"10.0.0.2", first, "fullnat", linuxPorts, ""},
		{snatAddr, first, "fullnat", PortRange{1024, 65535}, ""},
	} {
		err := Check(r.file(c.snat, c.backend, udp443+c.mode), r.routes, c.ports)
		if (err == nil) != (c.want == "") || err != nil && (!strings.Contains(err.Error(), c.want) || !strings.HasPrefix(err.Error(), "fwd.yaml:2:")) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestKeysReachTheListener(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, first, "listen: 192.0.2.10:400-500, protocol: udp, mode: gue, gue_port: 7000")
	l := r.listener(400)
	expect(t, "the last port", r.listener(500), l)
	expect(t, "the port below", r.listener(399), nil)
	expect(t, "the port above", r.listener(501), nil)
	expect(t, "tunnel", l.Tunnel, packet.GUE)
	r.send(1, nil)
	expect(t, "outer header", fmt.Sprint(r.sent.Src.IP(), r.sent.Destination()), "10.0.0.2 10.0.0.11:7000")

	r = newRig(t)
	r.load(snatAddr, first, "listen: 192.0.2.10:80, mode: fullnat, max_mss: 1300, proxy_protocol: true")
	l = r.plan.Snapshot.Listeners[0]
	expect(t, "max_mss and proxy_protocol", fmt.Sprint(l.MaxMSS, l.ProxyProtocol), "1300 true")
	expect(t, "held addresses", fmt.Sprint(r.plan.HostState.Addresses), "[10.0.0.200 192.0.2.10]")
}

func TestUnchangedPartsAreKept(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, first, udp443+"nat")
	id, hostState := r.listener(443).ID, r.plan.HostState
	r.publish()
	expect(t, "host state", r.plan.HostState, hostState)
	r.load(snatAddr, second, udp443+"nat, idle_timeout: 5s")
	expect(t, "listener", r.listener(443).ID, id)
	expect(t, "listeners", len(r.plan.Snapshot.Listeners), 1)
}

func TestAChangedListenerDrainsAndIsForgotten(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, first, udp443+"nat")
	old := r.listener(443).ID
	r.send(1, nil)
	r.load(snatAddr, first, udp443+"dsr")
	r.send(1, nil)
	expect(t, "the old flow's destination", r.sent.Dst.IP().String(), first)
	r.send(2, nil)
	expect(t, "a new flow's destination", r.sent.Dst.IP().String(), "192.0.2.10")
	expect(t, "due before the timeout", r.Due(r.now.Add(time.Hour-1)), false)

	r.now = r.now.Add(time.Hour)
	expect(t, "due at the timeout", r.Due(r.now), true)
	r.publish()
	expect(t, "ended", r.plan.Snapshot.Listeners[old].Ended && r.plan.Snapshot.Ending, true)
	r.expireFlows()
	expect(t, "due without flows", r.Due(r.now), true)
	r.publish()
	expect(t, "the old listener", r.plan.Snapshot.Listeners[old], nil)
	expect(t, "the service's packets", r.Services()[0].PacketsIn, 3)
}

func TestAnSNATAddressIsHeldWhileItHasFlows(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, first, udp443+"fullnat")
	r.send(1, nil)
	r.load("10.0.0.201", first, udp443+"fullnat")
	r.publish()
	for port, want := range map[uint16]string{1: snatAddr, 2: "10.0.0.201"} {
		r.send(port, nil)
		expect(t, "source", r.sent.Src.IP().String(), want)
	}
	expect(t, "held", fmt.Sprint(r.plan.HostState.Addresses), "[10.0.0.200 10.0.0.201 192.0.2.10]")
	r.expireFlows()
	expect(t, "due", r.Due(r.now), true)
	r.publish()
	expect(t, "held", fmt.Sprint(r.plan.HostState.Addresses), "[10.0.0.201 192.0.2.10]")
}

func TestTheHostKeepsItsPortsOnASharedAddress(t *testing.T) {
	for snat, kept := range map[string]int{snatAddr: 0, "10.0.0.2": int(linuxPorts.Last-linuxPorts.First) + 1} {
		r := newRig(t)
		r.load(snat, first, udp443+"fullnat")
		source, ports := r.plan.Snapshot.Backends[0].SNAT[0], 0
		for _, ok := source.Ports.Take(source.Reserved); ok; _, ok = source.Ports.Take(source.Reserved) {
			ports++
		}
		expect(t, "ports of "+snat, ports, snapshot.FirstProbePort-snapshot.FirstSNATPort-kept)
	}
}

func TestAnSNATAddressKeepsItsPortsWhileTheHostBrieflyLacksItsOwn(t *testing.T) {
	r := newRig(t)
	r.load(snatAddr, first, udp443+"fullnat")
	addr := netip.MustParseAddr(snatAddr)
	dedicated, normal := r.plan.HostState.Claims, r.routes
	withoutOwn := func(up bool) *fib.Table {
		subnet, held := netip.MustParsePrefix("10.0.0.0/24"), []fib.Address{{Prefix: netip.PrefixFrom(addr, 32), Ifindex: 1, LastResort: true}}
		routes := fib.NewRoutes(nil, held, fib.Subnet{Prefix: subnet, Ifindex: 1})
		if up {
			routes = fib.NewRoutes([]fib.Route{{Prefix: subnet, Paths: []fib.Path{{Ifindex: 1}}}}, held)
		}
		return fib.New([]fib.Link{{Name: "lab0", Index: 1, MTU: 1500, Up: up}}, routes, nil)
	}
	for i, step := range []struct {
		routes      *fib.Table
		after       time.Duration
		due, shared bool
	}{
		{routes: withoutOwn(false)},
		{routes: withoutOwn(true), after: time.Hour},
		{routes: normal, after: time.Second},
		{routes: withoutOwn(true), after: time.Hour},
		{routes: withoutOwn(true), after: sharingDelay, due: true, shared: true},
		{routes: normal},
	} {
		r.routes, r.now = step.routes, r.now.Add(step.after)
		expect(t, fmt.Sprint("due at step ", i), r.Due(r.now), step.due)
		r.publish()
		expect(t, fmt.Sprint("shared at step ", i), r.snat[addr].shared, step.shared)
	}
	expect(t, "the steering rules are as at first", reflect.DeepEqual(r.plan.HostState.Claims, dedicated), true)
}

func TestProbesTakeTheClientsPath(t *testing.T) {
	for mode, want := range map[string]string{
		"dsr":     "[{17 10.0.0.2 192.0.2.10:443 192.0.2.10:443}]",
		"nat":     "[{17 10.0.0.2 192.0.2.10:443 10.0.0.11:443}]",
		"fullnat": "[{17 10.0.0.200 192.0.2.10:443 10.0.0.11:443}]",
	} {
		r := newRig(t)
		r.load(snatAddr, first, udp443+mode)
		var got []string
		for _, path := range r.plan.ProbePaths(0) {
			got = append(got, fmt.Sprintf("{%d %s %s %s}", path.Proto, path.From, path.VIP, path.ReplyFrom))
		}
		expect(t, mode, fmt.Sprint(got), want)
		expect(t, "paths of an unknown member", len(r.plan.ProbePaths(9)), 0)
	}
}
