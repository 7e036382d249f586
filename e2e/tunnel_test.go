package e2e

import (
	"fmt"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// eachTunnelPairing runs a test for every tunnel with either family inside either.
func eachTunnelPairing(t *testing.T, options site.Options, test func(*testing.T, *rig)) {
	eachTunnelPairingIf(t, options, func(site.Mode, site.Family) bool { return true }, test)
}

func eachTunnelPairingIf(t *testing.T, options site.Options, applies func(mode site.Mode, outer site.Family) bool, test func(*testing.T, *rig)) {
	t.Parallel()
	for i, mode := range site.TunnelModes {
		for _, inner := range site.Families {
			for _, outer := range site.Families {
				if !applies(mode, outer) || !inThisPass(i+int(inner), false) {
					continue
				}
				options := options
				options.Mode, options.CrossFamily = mode, inner != outer
				t.Run(fmt.Sprintf("%s/%s-in-%s", mode, inner, outer), func(t *testing.T) { test(t, newRig(t, options, inner)) })
			}
		}
	}
}

func TestTunnelReachesBackendsBeyondTwoRouters(t *testing.T) {
	eachTunnelPairing(t, site.Options{Backends: 2}, func(t *testing.T, r *rig) {
		r.check(r.Balancer.Route(site.FarNet, r.Router.Addrs))
		tap := r.tapTunnel(r.Backends[0].Host, site.FirstLink)
		r.start()
		for _, protocol := range protocols {
			reached := map[string]bool{}
			for _, flow := range r.openMany(protocol, 30) {
				reached[flow.Name] = true
				if want := (backend.Identity{Name: flow.Name, Client: flow.Local(), Server: r.echo()}); flow.Identity != want {
					t.Fatalf("%s: %s, want %s", protocol, flow.Identity, want)
				}
			}
			if len(reached) != len(r.Backends) {
				t.Errorf("%s reached only %v", protocol, reached)
			}
		}
		// The client's router and fwd count for the inner packet, and two routers for the outer.
		if frame := tap.next(); frame.outer().hopLimit() != 62 || frame.inner().hopLimit() != 62 {
			t.Errorf("hop limits of %d outside and %d inside, want 62", frame.outer().hopLimit(), frame.inner().hopLimit())
		}
		r.expectNoDrops()
		r.transfer(r.web(), 2*megabyte)
	})
}

func TestTunnelCarriesFlowEntropy(t *testing.T) {
	hasRoom := func(mode site.Mode, outer site.Family) bool { return mode == site.GUE || outer == site.IPv6 }
	eachTunnelPairingIf(t, site.Options{Backends: 1}, hasRoom, func(t *testing.T, r *rig) {
		const flows, packets = 24, 12 // enough packets for the cache to take over
		tap := r.tapTunnel(r.Backends[0].Host, site.FirstLink)
		r.start()
		ports, labels := map[uint16]bool{}, map[uint32]bool{}
		for range flows {
			flow := r.open("udp", r.echo())
			first := tap.next()
			ports[first.sourcePort()], labels[first.outer().flowLabel()] = true, true
			for range packets {
				r.expectAlive(flow)
				if later := tap.next(); later.sourcePort() != first.sourcePort() || later.outer().flowLabel() != first.outer().flowLabel() {
					t.Fatalf("one flow has two outer headers:\n%x\n%x", first.bytes, later.bytes)
				}
			}
			if r.Mode == site.GUE && first.sourcePort() < 49152 {
				t.Errorf("source port %d is not an ephemeral one", first.sourcePort())
			}
		}
		const collisions = 3
		if r.Mode == site.GUE && len(ports) < flows-collisions {
			t.Errorf("%d flows have the source ports %v", flows, ports)
		}
		if r.OuterFamilies(r.family)[0] == site.IPv6 && (len(labels) < flows-collisions || labels[0]) {
			t.Errorf("%d flows have the labels %v", flows, labels)
		}
	})
}

func TestTunnelDSCPAndECNFollowRFC6040(t *testing.T) {
	const notECT, ect1, ect0, ce, dropped = 0, 1, 2, 3, -1
	const expedited, remarked = 46 << 2, 10 << 2
	// Figure 4 of the RFC, by the inner and then the outer field.
	delivered := [4][4]int{
		notECT: {notECT: notECT, ect0: notECT, ect1: notECT, ce: dropped},
		ect0:   {notECT: ect0, ect0: ect0, ect1: ect1, ce: ce},
		ect1:   {notECT: ect1, ect0: ect1, ect1: ect1, ce: ce},
		ce:     {notECT: ce, ect0: ce, ect1: ce, ce: ce},
	}
	eachTunnelPairing(t, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		const port = 9099
		r.config.Services["sink"] = r.Service("udp", port, r.family)
		sink := r.listenForClasses(r.Backends[0].Host, r.at(r.VIP, port))
		tap, gateway := r.tapTunnel(r.Backends[0].Host, site.FirstLink), r.tapTunnel(r.Gateway.Host, site.SecondLink)
		r.start()
		conn, err := r.client.Dial(t.Context(), "udp", r.at(r.VIP, port))
		r.check(err)
		defer conn.Close()

		for turn := range 16 { // the later ones may come from the cache
			inner := turn % 4
			class, message := expedited|inner, fmt.Sprint("turn ", turn)
			r.sendWithClass(conn, class, message)
			frame := tap.next()
			if frame.outer().class() != class || frame.inner().class() != class {
				t.Fatalf("class %#x became %#x outside and %#x inside", class, frame.outer().class(), frame.inner().class())
			}
			sink.expect(message, class)

			// The gateway sends it again, as a router that marks packets would have.
			// Were one wrongly delivered, the next turn would meet it.
			for outer, want := range delivered[inner] {
				frame.outer().setClass(remarked | outer)
				gateway.send(frame)
				tap.next()
				if want != dropped {
					sink.expect(message, expedited|want)
				}
			}
		}
	})
}
