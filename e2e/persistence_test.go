package e2e

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const shortTTL = 100 * time.Millisecond

// outwaitTTL is a sleep, because only time ends an entry and nothing must happen meanwhile.
func outwaitTTL() { time.Sleep(2 * shortTTL) }

// visit opens and closes a connection, and says who answered.
func (r *rig) visit(client backend.Client) string {
	r.t.Helper()
	flow := r.openFrom(client, "tcp", r.echo())
	r.check(flow.Close())
	return flow.Name
}

// visitAll leaves no open flow.
func (r *rig) visitAll(clients []backend.Client) (names []string) {
	r.t.Helper()
	for _, client := range clients {
		names = append(names, r.visit(client))
	}
	for _, b := range r.Backends {
		r.awaitBackend(b, "idle", func(shown admin.Backend) bool { return shown.OpenFlows == 0 })
	}
	return names
}

// expectKeptOn connects twice, so that round robin cannot pass by chance.
func (r *rig) expectKeptOn(name, after string) {
	r.t.Helper()
	for range 2 {
		outwaitTTL()
		if got := r.visit(r.client); got != name {
			r.t.Fatalf("after %s the client went to %s, and its open flow is on %s", after, got, name)
		}
	}
}

func (r *rig) explainNextConnection() admin.Explanation {
	r.t.Helper()
	return r.explain("tcp", netip.AddrPortFrom(r.Client.Addrs[r.family], 9), r.echo())
}

func TestPersistenceWithoutOpenFlows(t *testing.T) {
	eachModeOnce(t, natModes, 3, func(t *testing.T, r *rig) {
		clients := r.addClientAddresses(6) // three pairs, each within a prefix
		persistence := site.Keys{"ttl": "1h", "ipv4_prefix": 31, "ipv6_prefix": 127}
		r.pool()["persistence"] = persistence
		r.start()
		first := r.visitAll(clients)
		if pairs := slices.Compact(slices.Clone(first)); len(pairs) != 3 || first[0] != first[1] || first[2] != first[3] || len(countNames(first)) != 3 {
			t.Fatalf("three pairs of clients went to %v", first)
		}
		resize := func() {
			persistence["max_entries"] = 1000
			r.reload()
		}
		for i, change := range []func(){r.upgrade, resize} {
			change()
			slices.Reverse(clients) // or round robin would repeat itself
			slices.Reverse(first)
			if again := r.visitAll(clients); !slices.Equal(again, first) {
				t.Fatalf("the clients went to %v, and after change %d to %v", first, i, again)
			}
		}

		gone := r.Backend(first[0])
		r.backendCommand("drain", r.backendName(gone), "--wait")
		moved := r.visitAll(clients)
		r.backendCommand("enable", r.backendName(gone))
		if later := r.backendsOf("udp", clients); moved[0] == gone.Name || !slices.Equal(moved[2:], first[2:]) || !slices.Equal(later, moved) {
			t.Fatalf("the clients went to %v, during a drain to %v, and after it over UDP to %v", first, moved, later)
		}

		persistence["ttl"] = shortTTL.String()
		r.reload()
		r.visit(r.client)
		labtest.Eventually(t, func() error {
			if r.explainNextConnection().ChosenBy == admin.ByPersistence {
				return errors.New("the client is remembered after its ttl")
			}
			return nil
		})
	})
}

func TestAnOpenFlowKeepsItsClientOnItsBackend(t *testing.T) {
	each(t, site.Modes, site.Options{Queues: 1}, func(t *testing.T, r *rig) {
		r.useRoundRobin()
		r.pool()["persistence"] = site.Keys{"ttl": shortTTL.String()}
		if r.Mode == site.FullNAT {
			r.config.Services["tcp-echo"]["syn_proxy"] = "on"
		}
		r.start()
		held := r.open("tcp", r.echo())
		home := r.Backend(held.Name)
		if r.Offload && r.Mode != site.FullNAT { // a flow of the SYN proxy is never cached
			r.awaitCached(held)
		}
		r.expectKeptOn(home.Name, "the ttl")

		r.awaitSavedFlows(1)
		r.kill()
		r.start()
		r.expectKeptOn(home.Name, "a crash")

		r.pool()["persistence"] = site.Keys{"ttl": shortTTL.String(), "ipv4_prefix": 31, "ipv6_prefix": 127}
		r.pool()["backends"] = site.Addresses(slices.DeleteFunc(slices.Clone(r.Backends), func(b *site.Backend) bool { return b == home }), r.OuterFamilies(r.family)...)
		r.reload()
		r.expectKeptOn(home.Name, "its backend's removal, with another prefix")
		if x := r.explainNextConnection(); x.ChosenBy != admin.ByPersistence || x.BackendName != r.backendName(home) {
			t.Errorf("explain says %+v", x)
		}
		r.expectAlive(held)
	})
}

func TestPersistenceAcrossTheRelease(t *testing.T) {
	withoutOffload(t)
	released, r := releasedBinary(t), newPoolRig(t, site.FullNAT, site.IPv4, 3)
	r.pool()["persistence"] = site.Keys{"ttl": shortTTL.String()}
	r.start()
	held := r.open("udp", r.echo())
	_, err := r.fwd.Upgrade(t.Context(), "--binary", released)
	r.check(err)
	r.expectAlive(held)
	r.upgradeFromRelease()
	r.expectKeptOn(held.Name, "an upgrade from the release")
	r.stopAndStart()
	r.expectKeptOn(held.Name, "a stop")
}
