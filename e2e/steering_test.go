package e2e

import (
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

func TestBalancersOwnServicesKeepWorking(t *testing.T) {
	eachMode(t, func(t *testing.T, r *rig) {
		r.startServer(r.Balancer.Host)
		r.start()
		r.expectServedByBalancer(r.Balancer.Addrs, backend.EchoPort) // a service's port, but not its address
		r.expectServedByBalancer(r.VIP, backend.OtherEchoPort)       // a service's address, but not its port
		r.transfer(r.at(r.Balancer.Addrs, backend.HTTPPort), 2*megabyte)
		for _, worker := range r.status().Workers {
			if worker.ReceivedFrames > 0 {
				t.Errorf("a worker took %d frames that were the kernel's", worker.ReceivedFrames)
			}
		}
	})
}

// The router starts with no neighbours, so this takes ARP or NDP as well.
func TestPing(t *testing.T) {
	labtest.RequireProgram(t, "ping")
	eachMode(t, func(_ *testing.T, r *rig) {
		r.start()
		targets := []site.Addrs{r.Balancer.Addrs, r.VIP, r.OnLinkVIP}
		if r.Mode == site.FullNAT {
			targets = append(targets, r.SNAT)
		}
		for _, target := range targets {
			r.run(r.Client.Host, "ping", "-n", "-c", "1", "-w", "10", target[r.family].String())
		}
	})
}

func TestBalancerReachesItsBackends(t *testing.T) {
	eachLayout(t, site.Modes, func(_ *testing.T, r *rig) {
		r.start()
		r.expectBalancerAndClientReachBackends(r.VIP)
	})
}

func TestSNATMayBeTheBalancersOwnAddress(t *testing.T) {
	eachLayout(t, []site.Mode{site.FullNAT}, func(t *testing.T, r *rig) {
		own := site.ServerNet.Host(site.BalancerNumber)
		r.config.Dataplane["snat"] = own.Strings(r.family)
		r.startServer(r.Balancer.Host)
		r.start()
		if id := r.identify(r.web()); id.Client.Addr() != own[r.family] {
			t.Errorf("%s, want the source %s", id, own[r.family])
		}
		r.expectBalancerAndClientReachBackends(r.VIP)
		r.expectServedByBalancer(r.Balancer.Addrs, backend.OtherEchoPort)
		r.expectAlive(r.openFrom(backend.Client{Host: r.Backends[0].Host}, "tcp", r.at(own, backend.OtherEchoPort)))
	})
}

func TestVIPMayBeTheBalancersOwnAddress(t *testing.T) {
	eachLayout(t, natModes, func(_ *testing.T, r *rig) {
		r.OnLinkVIP = r.Balancer.Addrs
		r.config = r.Config(r.family)
		if r.Mode == site.FullNAT { // one address in every role, as on a small cloud machine
			r.config.Dataplane["snat"] = site.ServerNet.Host(site.BalancerNumber).Strings(r.family)
		}
		r.startServer(r.Balancer.Host)
		r.start()
		r.expectBalancerAndClientReachBackends(r.Balancer.Addrs)
		r.expectServedByBalancer(r.Balancer.Addrs, backend.OtherEchoPort)
	})
}

// The backend's replies cross the balancer and look like those of a nat flow.
func TestClientReachesANATBackendDirectly(t *testing.T) {
	eachLayout(t, []site.Mode{site.NAT}, func(t *testing.T, r *rig) {
		r.start()
		b := r.Backends[0]
		for _, protocol := range protocols {
			balanced, direct := r.open(protocol, r.echo()), r.open(protocol, r.at(b.Addrs, backend.EchoPort))
			r.expectAlive(balanced, direct)
			if direct.Name != b.Name || direct.Client != direct.Local() {
				t.Errorf("%s from %s straight to %s: %s", protocol, direct.Local(), b.Name, direct.Identity)
			}
		}
		r.transfer(r.at(b.Addrs, backend.HTTPPort), 5*megabyte)
	})
}

func (r *rig) expectServedByBalancer(addrs site.Addrs, port uint16) {
	r.t.Helper()
	for _, protocol := range protocols {
		if flow := r.open(protocol, r.at(addrs, port)); flow.Name != r.Balancer.Name {
			r.t.Errorf("%s to %s: %s", protocol, r.at(addrs, port), flow.Identity)
		}
	}
}

// expectBalancerAndClientReachBackends holds the box's own flows to the backends
// open beside balanced flows to the same ports.
func (r *rig) expectBalancerAndClientReachBackends(vip site.Addrs) {
	r.t.Helper()
	var flows []*backend.Flow
	for range 10 {
		for _, protocol := range protocols {
			for _, b := range r.Backends {
				own := r.openFrom(backend.Client{Host: r.Balancer.Host}, protocol, r.at(b.Addrs, backend.EchoPort))
				balanced := r.open(protocol, r.at(vip, backend.EchoPort))
				if own.Name != b.Name || own.Client != own.Local() || r.Backend(balanced.Name) == nil {
					r.t.Fatalf("%s: from the balancer, %s; from the client, %s", protocol, own.Identity, balanced.Identity)
				}
				flows = append(flows, own, balanced)
			}
		}
	}
	r.expectAlive(flows...)
}
