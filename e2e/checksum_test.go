package e2e

import (
	endian "encoding/binary"
	"syscall"
	"testing"

	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/sys/sockopt"
)

// The other tests leave veth's offload on, so fwd meets unfinished checksums.
// Here it meets finished ones, as from a wire, and must update them.
func TestFinishedChecksumsAreUpdated(t *testing.T) {
	each(t, site.Modes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		r.finishChecksums(r.Client.Host, r.Backends[0].Host)
		r.start()
		r.transfer(r.web(), 5*megabyte)
		r.expectAlive(r.openMany("udp", 10)...)
	})
}

func TestAbsentUDPChecksumStaysAbsent(t *testing.T) {
	t.Parallel()
	for _, mode := range site.Modes {
		t.Run(string(mode), func(t *testing.T) {
			r := newRig(t, site.Options{Mode: mode, Backends: 1}, site.IPv4)
			r.start()
			nextChecksum := r.watchUDPChecksums(r.Backends[0].Host)
			flow := r.open("udp", r.echo())
			if nextChecksum() == 0 {
				t.Error("a datagram lost its checksum")
			}
			r.check(sockopt.Set(flow.Conn, syscall.SOL_SOCKET, syscall.SO_NO_CHECK, 1))
			r.expectAlive(flow)
			if sum := nextChecksum(); sum != 0 {
				t.Errorf("a datagram without a checksum arrived with %#04x", sum)
			}
		})
	}
}

func TestComputedZeroUDPChecksumIsSentAsOnes(t *testing.T) {
	each(t, site.Modes, site.Options{Backends: 1}, func(t *testing.T, r *rig) {
		r.start()
		flow := r.open("udp", r.echo())
		nextChecksum := r.watchUDPChecksums(r.Backends[0].Host)
		for _, senderFinishes := range []bool{false, true} {
			if senderFinishes {
				r.finishChecksums(r.Client.Host)
			}
			// Putting a datagram's checksum in place of a zero word makes the new checksum zero.
			r.check(flow.Exchange([]byte{0, 0}))
			r.check(flow.Exchange(endian.BigEndian.AppendUint16(nil, nextChecksum())))
			if sum := nextChecksum(); sum != 0xffff {
				t.Errorf("checksum %#04x, want 0xffff (finished by the sender: %t)", sum, senderFinishes)
			}
		}
	})
}

// watchUDPChecksums returns a function that reads the checksum field of the
// next datagram to arrive at a host's echo port.
func (r *rig) watchUDPChecksums(host *lab.Host) func() uint16 {
	r.t.Helper()
	next := r.listenRaw(host, layers.IPProtocolUDP)
	return func() uint16 {
		r.t.Helper()
		for {
			datagram, _ := next()
			if endian.BigEndian.Uint16(datagram[2:]) == backend.EchoPort {
				return endian.BigEndian.Uint16(datagram[6:])
			}
		}
	}
}
