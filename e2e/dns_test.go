package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// serveDNS runs a name server on a host. The function fills in each reply.
func serveDNS(t *testing.T, host *lab.Host, at netip.AddrPort, answer func(dns.Question, *dns.Msg)) {
	conn, err := host.ListenPacket("udp", at.String())
	labtest.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	go func() {
		_ = dns.ActivateAndServe(nil, conn, dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			reply := new(dns.Msg).SetReply(query)
			reply.RecursionAvailable = true
			answer(query.Question[0], reply)
			_ = w.WriteMsg(reply)
		}))
	}()
}

const backendsName = "app.lab.test"

// backendZone is what the lab's name server says about backendsName.
type backendZone struct {
	mu    sync.Mutex // guards code and addrs
	code  int
	addrs []netip.Addr
}

func (z *backendZone) set(code int, addrs ...netip.Addr) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.code, z.addrs = code, addrs
}

func (z *backendZone) list(family site.Family, backends ...*site.Backend) {
	var addrs []netip.Addr
	for _, b := range backends {
		addrs = append(addrs, b.Addrs[family])
	}
	z.set(dns.RcodeSuccess, addrs...)
}

func (z *backendZone) answer(question dns.Question, reply *dns.Msg) {
	z.mu.Lock()
	defer z.mu.Unlock()
	reply.Rcode = z.code
	if question.Name != backendsName+"." {
		reply.Rcode = dns.RcodeNameError
		return
	}
	header := dns.RR_Header{Name: question.Name, Rrtype: question.Qtype, Class: dns.ClassINET, Ttl: 3600}
	for _, addr := range z.addrs {
		if addr.Is4() && question.Qtype == dns.TypeA {
			reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: addr.AsSlice()})
		} else if addr.Is6() && question.Qtype == dns.TypeAAAA {
			reply.Answer = append(reply.Answer, &dns.AAAA{Hdr: header, AAAA: addr.AsSlice()})
		}
	}
}

// poolByName makes backendsName the pool's only entry, and the router its name server.
func (r *rig) poolByName() *backendZone {
	zone, server := &backendZone{}, r.at(r.Router.Addrs, 53)
	serveDNS(r.t, r.Router.Host, server, zone.answer)
	r.useResolver("")
	r.pool()["backends"], r.pool()["resolve_interval"] = backendsName, "100ms"
	return zone
}

// useResolver gives fwd a resolv.conf of its own, in a private mount namespace. It names the router.
func (r *rig) useResolver(more string) {
	labtest.RequireProgram(r.t, "unshare")
	file := filepath.Join(r.t.TempDir(), "resolv.conf")
	r.check(os.WriteFile(file, fmt.Appendf(nil, "nameserver %s\n%s\n", r.Router.Addrs[r.family], more), 0o600))
	r.fwd.Wrapper = []string{"unshare", "--mount", "--propagation", "private", "sh", "-c", `mount --bind "$0" /etc/resolv.conf && exec "$@"`, file}
}

func (r *rig) awaitUnresolved(reason string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if got := r.poolStatus(site.Pool).Unresolved[backendsName]; !strings.Contains(got, reason) || reason == "" && got != "" {
			return fmt.Errorf("the name's problem is %q, want %q", got, reason)
		}
		return nil
	})
}

func TestBackendsFollowTheirDNSName(t *testing.T) {
	eachModeOnce(t, site.Modes, 3, func(t *testing.T, r *rig) {
		zone := r.poolByName()
		zone.list(r.family, r.Backends[:2]...)
		r.start()
		r.expectServing(r.Backends[:2]...)
		flow := r.flowOn("tcp", r.Backends[0])

		stop := r.repeat(r.requestOnce)
		zone.list(r.family, r.Backends[1:]...)
		r.awaitBackendState("draining", r.Backends[0])
		r.awaitBackend(r.Backends[2], "serving", func(admin.Backend) bool { return r.Backends[2].Server.Served() > 0 })
		stop()
		r.expectServing(r.Backends[1:]...)
		r.expectAlive(flow)
		if shown := r.backendStatus(r.Backends[1]); shown.Name != backendsName {
			t.Errorf("the status shows %+v", shown)
		}
	})
}

func TestFailedLookupKeepsTheLastGoodSet(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	zone := r.poolByName()
	zone.set(dns.RcodeServerFailure)
	r.start()
	r.expectRejected()
	zone.list(r.family, r.Backends...)
	r.awaitServing(r.Backends...)

	for _, failure := range []struct {
		code   int
		addrs  []netip.Addr
		reason string
	}{
		{dns.RcodeNameError, nil, "has no address"},
		{dns.RcodeServerFailure, nil, "lookup: server misbehaving"},
		{dns.RcodeSuccess, nil, "has no address"},
		{dns.RcodeSuccess, []netip.Addr{netip.IPv6Loopback()}, "no backend can have"},
	} {
		zone.set(failure.code, failure.addrs...)
		r.awaitUnresolved(failure.reason)
		r.reload()
		r.expectServing(r.Backends...)
	}
	zone.list(r.family, r.Backends[1])
	r.awaitUnresolved("")
	r.awaitServing(r.Backends[1])
}

func TestDrainedNameCoversItsLaterAddresses(t *testing.T) {
	r := newPoolRig(t, site.FullNAT, site.IPv6, 3)
	zone := r.poolByName()
	r.pool()["backends"] = []string{backendsName, r.backendName(r.Backends[2])}
	zone.list(r.family, r.Backends[0])
	r.start()
	r.backendCommand("drain", strings.ToUpper(backendsName)+".", "--wait")
	zone.list(r.family, r.Backends[:2]...)
	r.awaitBackendState("drained", r.Backends[:2]...)
	r.stopAndStart()
	r.expectServing(r.Backends[2])
	r.expectBackendCommandFails("enable", site.Pool, r.backendName(r.Backends[0]), "enable that name instead")

	r.backendCommand("enable", backendsName)
	r.backendCommand("drain", r.backendName(r.Backends[0]))
	r.expectServing(r.Backends[1:]...)
}
