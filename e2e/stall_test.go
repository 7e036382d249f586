package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// beginSlowUpgrade starts an upgrade whose successor is a script that hangs. finish has the
// script go on with a shell command, and returns the upgrade's result.
func (r *rig) beginSlowUpgrade() (finish func(command string) error) {
	r.t.Helper()
	script, result := r.instancePath("slow"), make(chan error, 1)
	r.check(os.WriteFile(script, []byte("#!/bin/sh\n: >$0.started\nuntil [ -s $0.next ]; do sleep 0.02; done\n. $0.next\n"), 0o700))
	go func() {
		_, err := r.fwd.Command(r.t.Context(), "upgrade", "--binary", script)
		result <- err
	}()
	labtest.Eventually(r.t, func() error { return os.Remove(script + ".started") })
	return func(command string) error {
		r.check(os.WriteFile(script+".next", []byte(command+"\n"), 0o600))
		err := <-result
		if err == nil {
			err = r.fwd.AwaitSuccessor(r.t.Context())
		}
		r.check(os.Remove(script + ".next"))
		return err
	}
}

func execFwd() string { return fmt.Sprintf(`exec '%s' "$@"`, binary) }

func TestHealthIsFollowedDuringASlowUpgrade(t *testing.T) {
	eachModeOnce(t, site.Modes, 3, func(_ *testing.T, r *rig) {
		failing, recovering, steady := r.Backends[0], r.Backends[1], r.Backends[2]
		r.pool()["health"] = healthzCheck()
		r.startAndAwaitChecks()
		flows := r.openMany("tcp", 6)
		recovering.Server.SetHealthy(false)
		r.awaitServing(failing, steady)
		// The successor's own checks will never change its mind.
		r.pool()["health"].(site.Keys)["rise"], r.pool()["health"].(site.Keys)["fall"] = 1000, 1000
		r.check(r.fwd.WriteConfig(r.config))
		stop := r.repeat(r.open("tcp", r.echo()).Echo, r.requestOnce)

		finish := r.beginSlowUpgrade()
		failing.Server.SetHealthy(false)
		r.awaitServing(steady)
		r.command("ready")
		recovering.Server.SetHealthy(true)
		r.awaitServing(recovering, steady)
		flows = append(flows, r.flowOn("tcp", recovering), r.flowOn("udp", recovering))
		r.check(finish(execFwd()))

		stop()
		r.expectServing(recovering, steady)
		r.expectAlive(flows...)
	})
}

// A successor cannot restore the flows of a backend that it has not heard of, so a new
// address waits until the upgrade has ended, either way.
func TestDNSIsFollowedAfterASlowUpgrade(t *testing.T) {
	r := newPoolRig(t, site.FullNAT, site.IPv4, 3)
	zone := r.poolByName()
	zone.list(r.family, r.Backends[0])
	r.start()
	var flows []*backend.Flow
	for i, command := range []string{"exit 3", execFwd()} {
		finish := r.beginSlowUpgrade()
		zone.set(dns.RcodeServerFailure) // its end shows that the new answer has come
		r.awaitUnresolved("misbehaving")
		zone.list(r.family, r.Backends[:i+2]...)
		r.awaitUnresolved("")
		flows = append(flows, r.openMany("tcp", 6)...)
		if err := finish(command); (err != nil) != (i == 0) {
			t.Fatalf("the upgrade with %q ended with %v", command, err)
		}
		r.awaitServing(r.Backends[:i+2]...)
		r.expectAlive(flows...)
	}
}

// checkHolds fails unless the balancer's host has an address.
func (r *rig) checkHolds(addr netip.Addr) error {
	listener, err := r.Balancer.Listen("tcp", netip.AddrPortFrom(addr, 0).String())
	if err != nil {
		return err
	}
	return listener.Close()
}

// The kernel takes seconds to add thousands of IPv6 addresses. If it is done before a
// backend has failed over, the test tries again with more.
func TestABackendFailsOverWhileAddressesAreAdded(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.NAT, site.IPv6, 2)
	r.pool()["health"] = healthzCheck()
	r.pool()["health"].(site.Keys)["interval"] = "20ms"
	r.startAndAwaitChecks()
	flows := r.openMany("tcp", 4)
	var listen []string
	for last, total := netip.MustParseAddr("2001:db8:ffff::"), 2000; total <= 8000; total += 2000 {
		first := last.Next()
		for len(listen) < total {
			last = last.Next()
			listen = append(listen, netip.AddrPortFrom(last, backend.HTTPPort).String())
		}
		r.config.Services["many"] = site.Keys{"listen": listen, "mode": string(r.Mode), "pool": site.Pool}
		r.check(r.fwd.WriteConfig(r.config))
		reloaded := make(chan error, 1)
		go func() {
			_, err := admin.Client{Socket: r.fwd.Socket}.Reload(t.Context())
			reloaded <- err
		}()
		labtest.Eventually(t, func() error { return r.checkHolds(first) })
		r.Backends[0].Server.SetHealthy(false)
		r.awaitServing(r.Backends[1])
		stillAdding := r.checkHolds(last) != nil
		r.check(<-reloaded)
		r.check(r.checkHolds(last)) // a reload returns only once they are there
		r.expectAlive(flows...)
		if stillAdding {
			return
		}
		r.Backends[0].Server.SetHealthy(true)
		r.awaitServing(r.Backends...)
	}
	t.Error("the backend failed over only once all addresses had been added")
}

func TestALostAddressIsReportedAndRetried(t *testing.T) {
	withoutOffload(t)
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	vip := r.VIP[site.IPv6]
	r.pool()["health"] = healthzCheck()
	r.config.Pools["six"] = site.Keys{"backends": site.Addresses(r.Backends, site.IPv6)}
	r.config.Services["six"] = site.Keys{"listen": netip.AddrPortFrom(vip, backend.HTTPPort).String(), "mode": string(r.Mode), "pool": "six"}
	r.startAndAwaitChecks()
	flows := r.openMany("tcp", 4)
	complains := func(s admin.Status) bool { return strings.Contains(fmt.Sprint(s.Node.Reasons), "add "+vip.String()) }

	r.check(r.Balancer.Sysctl("net.ipv6.conf." + site.FirstLink + ".disable_ipv6=1"))
	r.awaitStatus("that the address cannot be added", complains)
	if state := r.serviceStatus("six").State; state != admin.Failing {
		t.Errorf("the service without its address is %s", state)
	}
	r.Backends[0].Server.SetHealthy(false)
	r.awaitServing(r.Backends[1])

	r.check(r.Balancer.Sysctl("net.ipv6.conf." + site.FirstLink + ".disable_ipv6=0"))
	r.awaitStatus("that the address is back", func(s admin.Status) bool { return !complains(s) })
	r.check(r.checkHolds(vip))
	r.expectAlive(flows...)
}
