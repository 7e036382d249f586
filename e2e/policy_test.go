package e2e

import (
	"maps"
	"net/netip"
	"slices"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// addClientAddresses gives the client n more addresses, from the hundredth on.
func (r *rig) addClientAddresses(n int) (clients []backend.Client) {
	for i := range n {
		addrs, client := site.ClientNet.Host(byte(100+i)), r.client
		r.check(r.Client.AddAddress(site.FirstLink, addrs.HostPrefixes()[r.family]))
		client.Source = netip.AddrPortFrom(addrs[r.family], 0)
		clients = append(clients, client)
	}
	return clients
}

// backendsOf opens one flow for each client and lists who answered.
func (r *rig) backendsOf(protocol string, clients []backend.Client) (names []string) {
	r.t.Helper()
	for _, client := range clients {
		flow := r.openFrom(client, protocol, r.echo())
		names = append(names, flow.Name)
		if client.Source.Port() != 0 {
			flow.Close() // the port may be needed again
		}
	}
	return names
}

func countNames(names []string) map[string]int {
	counts := map[string]int{}
	for _, name := range names {
		counts[name]++
	}
	return counts
}

func TestEveryPolicyFollowsWeights(t *testing.T) {
	const flows = 120
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	clients := r.addClientAddresses(flows)
	r.start()
	// The hashes are fixed by the fixed ports, and two_choices corrects itself.
	for i, c := range []struct {
		policy string
		slack  int
	}{{"maglev", 14}, {"source_hash", 14}, {"round_robin", 1}, {"least_conn", 1}, {"two_choices", 14}} {
		r.config.Pools[c.policy] = site.Keys{"policy": c.policy, "backends": []site.Keys{
			{"address": r.backendName(r.Backends[0])}, {"address": r.backendName(r.Backends[1]), "weight": 3},
		}}
		r.config.Services["udp-echo"]["pool"] = c.policy
		r.reload()
		counts := countNames(r.backendsOf("udp", fromPort(clients, uint16(20000+i))))
		if light := counts[r.Backends[0].Name]; light < flows/4-c.slack || light > flows/4+c.slack {
			t.Errorf("%s shared flows as %v between the weights 1 and 3", c.policy, counts)
		}
	}
}

func fromPort(clients []backend.Client, port uint16) []backend.Client {
	clients = slices.Clone(clients)
	for i := range clients {
		clients[i].Source = netip.AddrPortFrom(clients[i].Source.Addr(), port)
	}
	return clients
}

func TestLoadPoliciesFavourTheIdleBackend(t *testing.T) {
	const held = 30
	r := newPoolRig(t, site.DSR, site.IPv6, 2)
	r.pool()["backends"] = r.backendName(r.Backends[0])
	r.start()
	r.openMany("tcp", held)
	r.pool()["backends"] = site.Addresses(r.Backends, r.family)
	for _, policy := range []string{"least_conn", "two_choices"} {
		r.pool()["policy"] = policy
		r.reload()
		r.awaitServing(r.Backends[1]) // two_choices may draw the busy one twice
	}
}

// A restart stands for another balancer of a fleet: it shares no state with the first.
func TestHashPoliciesAgreeAcrossBalancers(t *testing.T) {
	r := newPoolRig(t, site.DSR, site.IPv4, 3)
	clients := r.addClientAddresses(20)
	r.start()
	for i, policy := range []string{"maglev", "source_hash"} {
		fixed := fromPort(clients, uint16(20000+i))
		r.pool()["policy"] = policy
		r.reload()
		first := r.backendsOf("udp", fixed)
		slices.Reverse(r.pool()["backends"].([]string))
		r.stopAndStart()
		slices.Reverse(fixed)
		second := r.backendsOf("udp", fixed)
		slices.Reverse(second)
		if !slices.Equal(first, second) || len(countNames(first)) != len(r.Backends) {
			t.Errorf("%s chose\n%v and then\n%v", policy, first, second)
		}
		if other := r.backendsOf("tcp", clients); slices.Equal(first, other) != (policy == "source_hash") {
			t.Errorf("%s chose\n%v and, for other ports,\n%v", policy, first, other)
		}
	}
}

func TestMaxConnections(t *testing.T) {
	eachModeOnce(t, site.Modes, 2, func(t *testing.T, r *rig) {
		r.pool()["policy"], r.pool()["backends"] = "maglev", []site.Keys{
			{"address": r.backendName(r.Backends[0]), "max_connections": 2, "weight": 100},
			{"address": r.backendName(r.Backends[1]), "max_connections": 5},
		}
		r.start()
		flows, counts := r.openMany("tcp", 7), map[string]int{}
		for _, flow := range flows {
			counts[flow.Name]++
		}
		if want := map[string]int{r.Backends[0].Name: 2, r.Backends[1].Name: 5}; !maps.Equal(counts, want) {
			t.Fatalf("the flows went to %v, want %v", counts, want)
		}
		r.expectRejected()
		r.expectAlive(flows...)

		freed := r.Backend(flows[0].Name)
		r.check(flows[0].Close())
		r.awaitBackend(freed, "below its limit", func(shown admin.Backend) bool { return shown.OpenFlows < counts[freed.Name] })
		if next := r.open("tcp", r.echo()); next.Name != freed.Name {
			t.Errorf("%s had room, but %s got the flow", freed.Name, next.Name)
		}
	})
}

func TestSlowStart(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 2)
	late := r.Backends[1]
	r.pool()["backends"], r.pool()["slow_start"], r.pool()["health"] = r.backendName(r.Backends[0]), "1h", healthzCheck()
	r.start()
	if shown := r.backendStatus(r.Backends[0]); shown.EffectiveWeight != 1 {
		t.Errorf("a backend starts slowly when fwd starts: %+v", shown)
	}
	join := func() { r.pool()["backends"] = site.Addresses(r.Backends, r.family) }
	recoverHealth := func() {
		late.Server.SetHealthy(false)
		r.awaitBackendState("down", late)
		late.Server.SetHealthy(true)
	}
	enable := func() {
		r.backendCommand("drain", r.backendName(late))
		r.backendCommand("enable", r.backendName(late))
	}
	for _, arrive := range []func(){join, recoverHealth, enable} {
		arrive()
		r.pool()["slow_start"] = "1h"
		r.reload()
		r.awaitBackend(late, "at a tenth of its weight", func(shown admin.Backend) bool { return shown.EffectiveWeight == 0.1 })
		if counts := r.countByBackend(44); counts[late.Name] < 2 || counts[late.Name] > 6 {
			t.Errorf("connections went to %v, want 4 of 44 on %s", counts, late.Name)
		}
		r.pool()["slow_start"] = "500ms"
		r.reload()
		r.awaitBackend(late, "at its whole weight", func(shown admin.Backend) bool { return shown.EffectiveWeight == 1 })
		r.pool()["slow_start"] = "1h"
		r.reload()
		if counts := r.countByBackend(20); counts[late.Name] < 9 {
			t.Errorf("connections went to %v after the slow start", counts)
		}
	}
}
