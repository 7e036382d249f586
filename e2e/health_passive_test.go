package e2e

import (
	endian "encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
)

// keepConnecting makes requests whose failures are for fwd to notice.
func (r *rig) keepConnecting() (stop func()) {
	try := func() error {
		_, _ = r.shortTimeoutClient().Identify(r.t.Context(), r.web())
		return nil
	}
	return r.repeat(try, try)
}

func ejectionsOf(shown admin.Backend) (reasons []string) {
	for _, change := range shown.Transitions {
		if change.State == "ejected" {
			reasons = append(reasons, change.Reason)
		}
	}
	return reasons
}

func TestResetsEjectWithExponentialBackoff(t *testing.T) {
	eachModeOnce(t, natModes, 2, func(t *testing.T, r *rig) {
		failing := r.Backends[0]
		r.pool()["passive"] = site.Keys{"ejection_time": "200ms", "max_ejection_time": "1h"}
		r.start()
		failing.Server.Kill()
		stop := r.keepConnecting()
		shown := r.awaitBackend(failing, "ejected three times", func(shown admin.Backend) bool { return len(ejectionsOf(shown)) >= 3 })
		stop()
		for i, length := range []string{"200ms", "400ms", "800ms"} {
			expectText(t, ejectionsOf(shown)[i], "ejected for "+length)
		}
		r.check(failing.Server.Start())
		r.awaitServing(r.Backends...)
	})
}

func TestUnansweredSYNsEject(t *testing.T) {
	eachModeOnce(t, natModes, 2, func(_ *testing.T, r *rig) {
		r.pool()["passive"] = site.Keys{"failures": 2, "ejection_time": "1h"}
		r.start()
		sender := r.flowOn("udp", r.Backends[0])
		r.unplug(r.Backends[0])
		stop := r.keepConnecting()
		r.awaitBackendState("ejected", r.Backends[0])
		stop()
		r.awaitUDPFlowMoved(sender)
		r.awaitServing(r.Backends[1])
	})
}

func TestEjectionsAreLimitedToAShareOfThePool(t *testing.T) {
	r := newPoolRig(t, site.NAT, site.IPv4, 4)
	r.pool()["passive"] = site.Keys{"ejection_time": "1h"}
	r.start()
	for _, b := range r.Backends {
		b.Server.Kill()
	}
	stop := r.keepConnecting()
	labtest.Eventually(t, func() error {
		if spared := strings.Count(r.fwd.Output(), "is not ejected"); spared < 2 {
			return fmt.Errorf("%d backends were spared, want 2", spared)
		}
		return nil
	})
	stop()
	r.reload()
	spared := slices.DeleteFunc(slices.Clone(r.Backends), func(b *site.Backend) bool { return r.backendStatus(b).State == "ejected" })
	if len(spared) != 2 {
		t.Fatalf("%d of 4 backends are not ejected, want 2", len(spared))
	}

	for _, b := range r.Backends {
		r.check(b.Server.Start())
	}
	r.expectServing(spared...)
	for _, b := range spared {
		r.backendCommand("drain", r.backendName(b))
	}
	if counts := r.countByBackend(8); len(counts) != 1 || counts[spared[0].Name]+counts[spared[1].Name] > 0 {
		t.Errorf("connections went to %v, want one of the two ejected backends back", counts)
	}
}

// countPathProbes counts the SYNs that reach b from fwd's probe ports.
func (r *rig) countPathProbes(b *site.Backend) *atomic.Int32 {
	const flagsAt = 13
	tap, err := b.ListenPacket([...]string{"ip4:6", "ip6:6"}[r.family], "")
	r.check(err)
	r.t.Cleanup(func() { tap.Close() })
	var probes atomic.Int32
	go func() {
		for segment := make([]byte, 1500); ; {
			if _, _, err := tap.ReadFrom(segment); err != nil {
				return
			}
			if endian.BigEndian.Uint16(segment) >= snapshot.FirstProbePort && segment[flagsAt] == packet.SYN {
				probes.Add(1)
			}
		}
	}()
	return &probes
}

// The spoofed source is an address of the lab that no host has. A backend ignores
// a SYN with a wrong checksum, so such SYNs make it look dead until fwd sends a
// probe of its own.
func TestSpoofedAndAbandonedConnectionsEjectNoBackend(t *testing.T) {
	eachModeOnce(t, natModes, 2, func(t *testing.T, r *rig) {
		r.config.Services = map[string]site.Keys{"http": {"listen": r.web().String(), "mode": string(r.Mode), "pool": site.Pool}}
		r.pool()["passive"] = site.Keys{"failures": 1}
		probes := r.countPathProbes(r.Backends[0])
		r.start()
		sender := r.rawSenderOn(r.Client.Host)
		port := uint16(1024)
		send := func(from netip.Addr, flags uint8, seq uint32, damage byte) {
			const checksumFromEnd = 4
			p := packet.Packet{Buf: make([]byte, 2*packet.Headroom)}
			p.BuildTCP(packet.NewTuple(packet.TCP, netip.AddrPortFrom(from, port), r.web()), flags, seq, 0)
			p.IP()[len(p.IP())-checksumFromEnd] ^= damage
			sender.Send(p.IP(), r.VIP[r.family])
		}
		nobody := site.ClientNet.Host(99)[r.family]
		for range 50 {
			port++
			send(nobody, packet.SYN, 1, 0)
			send(r.Client.Addrs[r.family], packet.SYN, 1, 0) // its kernel resets the SYN-ACK
			port++
			send(nobody, packet.SYN, 1, 0)
			send(nobody, packet.RST, 2, 0)
		}
		labtest.Eventually(t, func() error {
			port++
			send(nobody, packet.SYN, 1, 0x55)
			if n := probes.Load(); n < 2 { // a second probe shows that the first is over
				return fmt.Errorf("the backend was probed %d times", n)
			}
			return nil
		})
		for _, b := range r.Backends {
			if shown := r.backendStatus(b); len(shown.Transitions) != 1 || shown.FlowsTotal < 50 {
				t.Errorf("the status shows %+v", shown)
			}
		}
		r.expectServing(r.Backends...)
	})
}
