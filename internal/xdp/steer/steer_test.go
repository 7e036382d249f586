package steer

import (
	"fmt"
	"maps"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab/labtest"
)

const verdictDrop, verdictPass = 1, 2

var ownMAC, vlanMAC, otherMAC = [6]byte{2, 0, 0, 0, 0, 1}, [6]byte{2, 0, 0, 0, 0, 2}, [6]byte{2, 0, 0, 0, 1, 1}

// rig runs the real program on frames, attached to nothing.
type rig struct {
	*Steering
	t       *testing.T
	program *Program
	prefix  string
	macs    map[uint16][6]byte
}

// inBothFamilies gives the test a program that knows no MAC and no claims.
func inBothFamilies(t *testing.T, test func(*rig)) {
	labtest.RequireRoot(t)
	for name, prefix := range map[string]string{"IPv4": "192.0.2.", "IPv6": "2001:db8::"} {
		t.Run(name, func(t *testing.T) {
			steering, err := New()
			labtest.Check(t, err)
			defer steering.Close()
			program, err := steering.Load(0, 1, false)
			labtest.Check(t, err)
			defer program.Close()
			test(&rig{steering, t, program, prefix, map[uint16][6]byte{}})
		})
	}
}

func (r *rig) setMAC(vlan uint16, mac [6]byte) {
	r.macs[vlan] = mac
	labtest.Check(r.t, r.program.SetMACs(maps.Clone(r.macs)))
}

func (r *rig) host(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprint(r.prefix, n)) }

// expect runs a frame. There is no socket, so a claimed frame is dropped and counted.
func (r *rig) expect(name string, frame []byte, ours bool) {
	r.t.Helper()
	before := r.Drops(Unserved)
	verdict, err := r.program.objects.Steer.Run(&ebpf.RunOptions{Data: frame})
	labtest.Check(r.t, err)
	wantVerdict, wantCounted := uint32(verdictPass), uint64(0)
	if ours {
		wantVerdict, wantCounted = verdictDrop, 1
	}
	if counted := r.Drops(Unserved) - before; verdict != wantVerdict || counted != wantCounted {
		r.t.Errorf("%s: verdict %d, counted %d times; want ours = %t", name, verdict, counted, ours)
	}
}

func (r *rig) listeners(first, last uint16, hosts ...int) Claims {
	claims := Claims{}
	for _, n := range hosts {
		claims.Add(Listener, unix.IPPROTO_TCP, r.host(n), Ports{}.Add(first, last))
	}
	return claims
}

func TestOnlyClaimedTrafficIsTaken(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		vip, client, router, self, snat := r.host(1), r.host(2), r.host(3), r.host(4), r.host(5)
		nat, fullnat, tunnelEnd := r.host(6), r.host(7), r.host(8)
		claims := r.listeners(80, 80, 1)
		claims.Add(Listener, unix.IPPROTO_UDP, vip, Ports{}.Add(53, 53))
		claims.Add(NATBackend, unix.IPPROTO_TCP, nat, Ports{}.Add(8080, 8080))
		claims.Add(FullNATBackend, unix.IPPROTO_TCP, fullnat, Ports{}.Add(8080, 8080))
		claims.Add(SNAT, unix.IPPROTO_TCP, snat, Ports{}.Add(1024, 30000))
		claims.Add(Probe, unix.IPPROTO_TCP, self, Ports{}.Add(65000, 65535))
		claims.AddLocal(self)
		claims.AddEndpoint(tunnelEnd)
		labtest.Check(r.t, r.Set(claims))
		r.setMAC(0, ownMAC)

		request, reply := tcp(client, 4000, vip, 80), tcp(vip, 80, client, 4000)
		tunnelled := tcp(self, 0, tunnelEnd, 0).withProto(unix.IPPROTO_GRE)
		for name, d := range map[string]datagram{
			"TCP listener":            request,
			"UDP listener":            segment(unix.IPPROTO_UDP, client, 4000, vip, 53),
			"nat reply":               tcp(nat, 8080, client, 4000),
			"fullnat reply":           tcp(fullnat, 8080, snat, 2000),
			"nat answer to a probe":   tcp(nat, 8080, self, 65000),
			"dsr answer to a probe":   tcp(vip, 80, self, 65535),
			"options":                 request.withOptions(1),
			"most options":            request.withOptions(8),
			"first fragment":          tcp(client, 4000, vip, 22).asFragment(firstFragment),
			"later fragment":          tcp(client, 0, vip, 0).asFragment(laterFragment),
			"fragment after options":  request.withOptions(2).asFragment(laterFragment),
			"nat reply's fragment":    tcp(nat, 0, client, 0).asFragment(laterFragment),
			"fullnat reply's part":    tcp(fullnat, 0, snat, 0).asFragment(laterFragment),
			"unreachable":             reply.quotedIn(unreachable, router),
			"too big":                 reply.quotedIn(tooBig, router),
			"time exceeded":           reply.quotedIn(timeExceeded, router),
			"bad parameter":           reply.quotedIn(badParameter, router),
			"error quoting options":   reply.withOptions(2).quotedIn(tooBig, router),
			"error with options":      reply.quotedIn(tooBig, router).withOptions(1),
			"error about a fragment":  reply.asFragment(firstFragment).quotedIn(tooBig, router),
			"error from a nat path":   tcp(client, 4000, nat, 8080).quotedIn(unreachable, nat),
			"error on a fullnat path": tcp(snat, 2000, fullnat, 8080).quotedIn(tooBig, router),
			"tunnel too big":          tunnelled.quotedIn(tooBig, router),
		} {
			r.expect(name, d.frame(ownMAC), true)
			r.expect(name+", flooded", d.frame(otherMAC), false)
		}
		for name, d := range map[string]datagram{
			"another port":                 tcp(client, 4000, vip, 22),
			"another port, with options":   tcp(client, 4000, vip, 22).withOptions(3),
			"the other protocol's port":    tcp(client, 4000, vip, 53),
			"another protocol":             request.withProto(unix.IPPROTO_SCTP),
			"another address":              tcp(client, 4000, self, 80),
			"from the listener":            reply,
			"the host's own connection":    tcp(nat, 8080, self, 40000),
			"a backend's other service":    tcp(nat, 22, client, 4000),
			"fullnat backend to others":    tcp(fullnat, 8080, client, 2000),
			"beyond the SNAT ports":        tcp(fullnat, 8080, snat, 30001),
			"unknown host to SNAT":         tcp(client, 8080, snat, 2000),
			"unknown host to a probe port": tcp(client, 80, self, 65000),
			"the host's own fragment":      tcp(nat, 0, self, 0).asFragment(laterFragment),
			"an unknown host's fragment":   tcp(client, 0, router, 80).asFragment(firstFragment),
			"ping":                         reply.quotedIn(echo, client),
			"redirect":                     reply.quotedIn(redirect, router),
			"error about another port":     tcp(vip, 22, client, 4000).quotedIn(tooBig, router),
			"error about the host's own":   tcp(self, 40000, nat, 8080).quotedIn(unreachable, nat),
			"tunnel unreachable":           tunnelled.quotedIn(unreachable, router),
			"another's tunnel too big":     tcp(client, 0, tunnelEnd, 0).quotedIn(tooBig, router),
		} {
			r.expect(name, d.frame(ownMAC), false)
		}
		hidden := request.withProto(unix.IPPROTO_DSTOPTS).asFragment(firstFragment)
		r.expect("options inside a fragment", hidden.frame(ownMAC), vip.Is6())
		r.expect("too many extension headers", request.withOptions(9).frame(ownMAC), vip.Is4())
		r.expect("cut inside the IP header", request.frame(ownMAC)[:14+19], false)
	})
}

func TestPortRangesAreExact(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.setMAC(0, ownMAC)
		for _, span := range [][2]int{{250, 520}, {256, 511}, {7, 8}, {1, 65535}, {65535, 65535}} {
			labtest.Check(r.t, r.Set(r.listeners(uint16(span[0]), uint16(span[1]), 1)))
			for _, port := range []int{0, 1, 6, 7, 8, 9, 249, 250, 255, 256, 511, 512, 520, 521, 65534, 65535} {
				frame := tcp(r.host(2), 4000, r.host(1), uint16(port)).frame(ownMAC)
				r.expect(fmt.Sprint("port ", port, " in ", span), frame, span[0] <= port && port <= span[1])
			}
		}
	})
}

func TestOnlyListedVLANsAreTaken(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		const priority = 5 << 13
		request := tcp(r.host(2), 4000, r.host(1), 80)
		labtest.Check(r.t, r.Set(r.listeners(80, 80, 1)))
		r.setMAC(100, ownMAC)
		r.setMAC(4094, vlanMAC)
		for _, parentListed := range []bool{false, true} {
			if parentListed {
				r.setMAC(0, ownMAC)
			}
			r.expect("untagged", request.frame(ownMAC), parentListed)
			r.expect("priority alone", request.frame(ownMAC, dot1Q(priority)), parentListed)
			r.expect("listed", request.frame(ownMAC, dot1Q(100)), true)
			r.expect("listed, with a priority", request.frame(ownMAC, dot1Q(priority|100)), true)
			r.expect("listed, with its own MAC", request.frame(vlanMAC, dot1Q(4094)), true)
			r.expect("listed, with the parent's MAC", request.frame(ownMAC, dot1Q(4094)), false)
			r.expect("untagged, with a VLAN's MAC", request.frame(vlanMAC), false)
			r.expect("listed, another port", tcp(r.host(2), 4000, r.host(1), 22).frame(ownMAC, dot1Q(100)), false)
			r.expect("QinQ", request.frame(ownMAC, dot1Q(100), dot1Q(100)), false)
			r.expect("802.1ad", request.frame(ownMAC, tag{unix.ETH_P_8021AD, 100}), false)
			r.expect("cut inside the tag", request.frame(ownMAC, dot1Q(100))[:16], false)
			for _, mac := range [][6]byte{ownMAC, {}, {0xff, 0xff, 0xff, 0xff, 0xff, 0xff}} {
				r.expect("not listed", request.frame(mac, dot1Q(101)), false)
				r.expect("untagged, by MAC", request.frame(mac), parentListed && mac == ownMAC)
			}
		}
		r.setMAC(100, otherMAC)
		r.expect("the old MAC", request.frame(ownMAC, dot1Q(100)), false)
		r.expect("the new MAC", request.frame(otherMAC, dot1Q(100)), true)
		labtest.Check(r.t, r.program.SetMACs(map[uint16][6]byte{4094: vlanMAC}))
		r.expect("a VLAN that has gone", request.frame(otherMAC, dot1Q(100)), false)
		r.expect("untagged, once that has gone", request.frame(ownMAC), false)
	})
}

func TestClaimsAreExtendedAndReplaced(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.setMAC(0, ownMAC)
		targets := []struct {
			host int
			port uint16
		}{{1, 80}, {1, 81}, {2, 80}, {3, 81}}
		for _, step := range []struct {
			name   string
			apply  func(Claims) error
			claims Claims
			taken  [4]bool
		}{
			{"set", r.Set, r.listeners(80, 80, 1, 2), [4]bool{true, false, true, false}},
			{"extend", r.Extend, r.listeners(81, 81, 1, 3), [4]bool{true, true, true, true}},
			{"narrow", r.Set, r.listeners(81, 81, 1, 3), [4]bool{false, true, false, true}},
			{"clear", r.Set, Claims{}, [4]bool{}},
			{"set again", r.Set, r.listeners(80, 80, 1, 2), [4]bool{true, false, true, false}},
		} {
			labtest.Check(r.t, step.apply(step.claims))
			for i, to := range targets {
				r.expect(fmt.Sprint(step.name, to), tcp(r.host(9), 4000, r.host(to.host), to.port).frame(ownMAC), step.taken[i])
			}
		}
	})
}

func TestAMemberOnStandbyDropsOnlyOurFrames(t *testing.T) {
	inBothFamilies(t, func(r *rig) {
		r.setMAC(0, ownMAC)
		labtest.Check(r.t, r.Set(r.listeners(80, 80, 1)))
		labtest.Check(r.t, r.program.SetStandby(true))
		r.expect("another port", tcp(r.host(2), 4000, r.host(1), 22).frame(ownMAC), false)
		verdict, _, err := r.program.Run(tcp(r.host(2), 4000, r.host(1), 80).frame(ownMAC))
		labtest.Check(r.t, err)
		if verdict != verdictDrop || r.Drops(Standby) != 1 || r.Drops(Unserved) != 0 {
			r.t.Errorf("verdict %d, with %d counted as on standby", verdict, r.Drops(Standby))
		}
	})
}
