package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func (r *rig) flows(args ...string) []admin.Flow {
	r.t.Helper()
	return fromJSON[[]admin.Flow](r.t, r.command(append([]string{"flows", "--json"}, args...)...))
}

func (r *rig) explain(protocol string, client, vip netip.AddrPort) admin.Explanation {
	r.t.Helper()
	return fromJSON[admin.Explanation](r.t, r.command("explain", "--json", protocol, client.String(), vip.String()))
}

func (r *rig) expectListed(want []*backend.Flow, args ...string) {
	r.t.Helper()
	listed := r.flows(args...)
	for _, flow := range want {
		if !slices.ContainsFunc(listed, func(f admin.Flow) bool {
			return f.Client == flow.Local() && f.VIP == r.echo() && f.Service == f.Protocol+"-echo" && f.Pool == site.Pool &&
				f.Backend.Addr() == r.Backend(flow.Name).Addrs[r.family] && f.SNAT.IsValid() == (r.Mode == site.FullNAT) &&
				(f.SNAT == flow.Client || f.Client == flow.Client) && f.ExpiresSeconds > 0
		}) {
			r.t.Errorf("flows %v lacks the one in which %s: %+v", args, flow.Identity, listed)
		}
	}
	if len(listed) != len(want) {
		r.t.Errorf("flows %v lists %d, want %d", args, len(listed), len(want))
	}
}

func TestFlowsAreListedAndKilled(t *testing.T) {
	eachCached(t, []site.Mode{site.FullNAT, site.DSR}, site.Options{Backends: 2}, func(t *testing.T, r *rig) {
		r.useRoundRobin()
		r.start()
		r.expectListed(nil)
		streams, datagrams := r.openMany("tcp", 2), r.openMany("udp", 1)
		all, victim := slices.Concat(streams, datagrams), streams[1]
		server := r.Backend(victim.Name)
		r.expectListed(all, "--client", netip.PrefixFrom(victim.Local().Addr(), 24).String())
		r.expectListed(nil, "--client", "192.0.2.255")
		r.expectListed(streams, "--service", "tcp-echo")
		r.expectListed(datagrams, "--protocol", "udp")
		r.expectListed(streams[1:], "--backend", server.Addrs[r.family].String())
		expectText(t, r.command("flows"), "PROTO", victim.Local().String(), "established", "udp-echo")
		r.expectCommandFails(`no service "ecoh"`, "flows", "--kill", "--service", "ecoh")
		r.expectCommandFails(`no pool has a backend "web-1"`, "flows", "--backend", "web-1")

		r.awaitCached(victim)
		r.expectListed(streams[1:], "--kill", "--protocol", "tcp", "--client", victim.Local().String())
		if _, err := victim.Conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			t.Errorf("the silent client got %v, want a reset", err)
		}
		labtest.Eventually(t, func() error {
			if open := server.Server.Connections(); open != 0 {
				return fmt.Errorf("the backend still has %d connections", open)
			}
			return nil
		})
		r.expectAlive(streams[0], datagrams[0])
		r.expectListed(streams[:1], "--protocol", "tcp")
	})
}

func TestManyFlowsAreListedOnceAndKilled(t *testing.T) {
	const many = 1500 // more than a worker lists in one call
	r := newRig(t, site.Options{Mode: site.NAT, Backends: 2}, site.IPv4)
	r.start()
	spared := r.open("tcp", r.echo())
	r.openMany("udp", many)
	for _, args := range [][]string{{"--protocol", "udp"}, {"--kill", "--service", "udp-echo"}} {
		listed, clients := r.flows(args...), map[netip.AddrPort]bool{}
		for _, flow := range listed {
			clients[flow.Client] = true
		}
		if len(listed) != many || len(clients) != many {
			t.Errorf("flows %v lists %d flows of %d clients, want %d", args, len(listed), len(clients), many)
		}
	}
	r.expectListed([]*backend.Flow{spared})
}

func TestExplainPredictsAndChangesNothing(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.FullNAT, Backends: 3}, site.IPv6)
	r.useRoundRobin()
	r.start()
	var client backend.Client
	for port := range uint16(3) {
		client = r.clientFrom(4000 + port)
		before := r.status()
		e := r.explain("tcp", client.Source, r.echo())
		if after := r.status(); after.Flows != before.Flows || after.Services[0].FlowsTotal != before.Services[0].FlowsTotal || !maps.Equal(after.Drops, before.Drops) {
			t.Errorf("the status was %+v, and is %+v", before, after)
		}
		flow := r.openFrom(client, "tcp", r.echo())
		if e.Verdict != admin.Forwarded || e.ChosenBy != "round_robin" || e.Backend != flow.Server || e.Sent[0].Source != flow.Client.String() {
			t.Errorf("predicted %+v, but %s", e, flow.Identity)
		}
	}
	expectText(t, r.command("explain", "tcp", client.Source.String(), r.echo().String()),
		"tcp-echo (fullnat, pool "+site.Pool+")", "established", "the existing flow", "next hop", "forwarded")
	expectText(t, r.command("explain", "tcp", client.Source.String(), r.at(r.VIP, 1).String()), "ignored")

	r.pool()["policy"], r.config.Services["tcp-echo"]["deny"] = "maglev", []string{"2001:db8:bad::/48"}
	r.reload()
	expectText(t, r.command("explain", "tcp", "[2001:db8:bad::1]:1", r.echo().String()),
		"deny 2001:db8:bad::/48 for service tcp-echo ("+r.fwd.ConfigFile+":", "dropped: denied_prefix")
	e := r.explain("udp", client.Source, r.echo())
	if flow := r.openFrom(client, "udp", r.echo()); e.Slot == nil || e.Slot.TableSize != 65537 || e.Backend != flow.Server {
		t.Errorf("predicted %+v, but %s", e, flow.Identity)
	}
	for _, name := range site.Addresses(r.Backends, r.family) {
		r.command("drain", site.Pool, name)
	}
	expectText(t, r.command("explain", "tcp", client.Source.String(), r.web().String()), "dropped: no_backend", "[R.]")
}

func TestInspectionRefusesBadUsage(t *testing.T) {
	r := newRig(t, site.Options{Mode: site.DSR, Backends: 1}, site.IPv4)
	for want, args := range map[string][]string{
		"say which flows to kill": {"flows", "--kill"},
		"--client is empty":       {"flows", "--kill", "--service", "web", "--client", ""},
		"must be a prefix":        {"flows", "--client", "192.0.2"},
		"must be tcp or udp":      {"explain", "sctp", "192.0.2.1:1", "192.0.2.2:2"},
		"not an address and port": {"explain", "tcp", "192.0.2.1", "192.0.2.2:2"},
		"different families":      {"explain", "tcp", "[2001:db8::1]:1", "192.0.2.2:2"},
		`"prot" is not known`:     {"trace", "prot", "80"},
		"snaplen must be from":    {"trace", "-w", "-", "-s", "99999"},
		"not both":                {"trace", "-w", "-", "--json"},
	} {
		_, err := r.fwd.Command(t.Context(), args...)
		if code := exitCode(t, err); code != 2 {
			t.Fatalf("fwd %v exited %d, want 2: %v", args, code, err)
		}
		expectText(t, err.Error(), want)
	}
}

func TestExplainSaysWhyTheBalancerIsNoClient(t *testing.T) {
	each(t, []site.Mode{site.FullNAT, site.DSR}, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		r.start()
		if _, err := (backend.Client{Host: r.Balancer.Host}).Identify(t.Context(), r.web()); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatalf("from the balancer: %v", err)
		}
		for _, own := range []site.Addrs{r.Balancer.Addrs, r.VIP} {
			expectText(t, r.command("explain", "tcp", r.at(own, 40000).String(), r.web().String()), "ignored: the client is this host", "connect from another host")
		}
		if e := r.explain("tcp", r.at(r.Client.Addrs, 40000), r.web()); e.FromHost || e.Verdict != admin.Forwarded {
			t.Errorf("for a client: %+v", e)
		}
	})
}
