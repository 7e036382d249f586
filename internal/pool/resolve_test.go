package pool

import (
	"context"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/orders"
	"example.com/fwd/internal/pool/lookup"
)

const app = "app.test."

// zone is a name server on loopback that has the same records for every name.
type zone struct {
	resolver *lookup.Resolver
	mu       sync.Mutex // held to delay answers
	records  []string
	rcodes   map[uint16]int // by query type
}

func newZone(t *testing.T, records ...string) *zone {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	z := &zone{records: records}
	z.resolver = lookup.NewWith(func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("udp", conn.LocalAddr().String())
	}, os.DevNull)
	go func() { _ = dns.ActivateAndServe(nil, conn, z) }()
	return z
}

func (z *zone) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	z.mu.Lock()
	defer z.mu.Unlock()
	q := query.Question[0]
	reply := new(dns.Msg).SetRcode(query, z.rcodes[q.Qtype])
	reply.Authoritative = true
	header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}
	for _, record := range z.records {
		if addr := netip.MustParseAddr(record); addr.Is4() && q.Qtype == dns.TypeA {
			reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: addr.AsSlice()})
		} else if addr.Is6() && q.Qtype == dns.TypeAAAA {
			reply.Answer = append(reply.Answer, &dns.AAAA{Hdr: header, AAAA: addr.AsSlice()})
		}
	}
	_ = w.WriteMsg(reply)
}

func (z *zone) set(rcodes map[uint16]int, records ...string) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.rcodes, z.records = rcodes, records
}

func startWithZone(t *testing.T, z *zone, store *orders.Store, p config.Pool) *rig {
	r := newRig(t, Options{Orders: store, resolver: z.resolver})
	go r.controlLoop()
	r.Apply([]config.Pool{p})
	return r
}

func (r *rig) awaitServing(problem string, addrs ...string) {
	r.t.Helper()
	r.await(strings.Join(addrs, ", ")+" with problem "+problem, func() bool {
		got := r.Status(nil)[0].Unresolved[app]
		return slices.Equal(r.serving(), addrs) && strings.Contains(got, problem) && (got == "") == (problem == "")
	})
}

func TestANameFollowsDNSAndKeepsItsLastGoodSet(t *testing.T) {
	const six = "2001:db8::1"
	z := newZone(t, a, b, six, "127.0.0.1", "224.0.0.1", "fe80::1", "::")
	r := startWithZone(t, z, nil, web(app))
	r.awaitServing("", a, b, six)

	z.set(map[uint16]int{dns.TypeA: dns.RcodeServerFailure, dns.TypeAAAA: dns.RcodeServerFailure}, a, b, six)
	r.awaitServing("AAAA lookup: server misbehaving", a, b, six)
	z.set(map[uint16]int{dns.TypeA: dns.RcodeNameError, dns.TypeAAAA: dns.RcodeNameError}, a, b, six)
	r.awaitServing("has no address", a, b, six)
	z.set(map[uint16]int{dns.TypeAAAA: dns.RcodeNameError}, "0.0.0.0")
	r.awaitServing("such as 0.0.0.0", a, b, six)

	r.setFlows(b, 1)
	z.set(map[uint16]int{dns.TypeAAAA: dns.RcodeServerFailure}, a, c)
	r.awaitServing("AAAA lookup", a, c, six)
	r.wantState(b, Draining, "draining")
	z.set(nil, a)
	r.awaitServing("", a)
}

func TestResolvedWaitsForFirstAnswers(t *testing.T) {
	z := newZone(t, b)
	z.mu.Lock()
	p := withChecks(a, app)
	r := newRig(t, Options{resolver: z.resolver})
	r.Apply([]config.Pool{p})
	select {
	case <-r.Resolved():
		t.Error("settled before the answer")
	default:
	}
	z.mu.Unlock()
	<-r.Resolved()
	if got := shares(r.View(), "web"); got[a] == 0 || got[b] == 0 {
		t.Errorf("unchecked backends do not serve at the start: %v", got)
	}

	z.set(nil, b, c)
	r.await("a later address", func() bool { return len(r.View().Members) == 3 })
	if shares(r.View(), "web")[c] != 0 {
		t.Error("a later address serves before its first check")
	}

	<-startWithZone(t, newZone(t), nil, web(app)).Resolved()
}

func TestOldBackendsServeUntilNewNameResolves(t *testing.T) {
	z := newZone(t, b)
	r := startWithZone(t, z, nil, web(a))
	z.mu.Lock()
	r.Apply([]config.Pool{web(app)})
	r.awaitServing("waiting for the first answer", a)
	z.mu.Unlock()
	r.awaitServing("", b)

	renamed := web(app)
	renamed.Name = "renamed"
	r.Apply([]config.Pool{renamed})
	if shares(r.View(), "renamed")[b] == 0 {
		t.Error("a known name had to be looked up again")
	}
}

func TestDrainingNamesAndTheirAddresses(t *testing.T) {
	z, store := newZone(t, a, b, d), orders.New()
	r := startWithZone(t, z, store, web(app, d))
	do := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	r.awaitServing("", a, b, d)
	if got := r.Status(nil)[0].Backends; len(got) != 3 || got[0].Name != app || got[2].Name != d {
		t.Errorf("backends %+v", got)
	}
	do(r.Drain("web", a))
	r.Close()

	r = startWithZone(t, z, store, web(app, d))
	r.awaitServing("", b, d)
	do(r.Drain("web", "APP.test"))
	z.set(nil, a, b, c)
	r.await("the new address", func() bool { return r.member(c) != nil })
	r.awaitServing("", d)
	wantError(t, r.Enable("web", b), "is drained as an address of app.test")
	do(r.Enable("web", app))
	r.awaitServing("", a, b, c, d)
}

func TestDNSLeavesRoomForTheFile(t *testing.T) {
	r := newRig(t, Options{resolver: newZone(t, a, b, c, d).resolver})
	r.ids.limit = 4
	go r.controlLoop()
	r.Apply([]config.Pool{web(app)})
	r.awaitServing("takes none from DNS beyond 3", a, b, c)
	r.Apply([]config.Pool{web(app, "192.0.2.9")})
	r.awaitServing("left out", a, b, c, "192.0.2.9")
}
