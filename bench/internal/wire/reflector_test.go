package wire

import (
	"fmt"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/wire/packet"
)

// returned builds a frame that meets an expectation. A foreign one takes every liberty.
func returned(e Expectation) []byte {
	const flow, backend = 5, 7
	p := packet.Packet{Buf: make([]byte, 512)}
	tuple, to, from := e.Tuple(flow), BackendMAC(backend), e.Addr(Balancer)
	if e.Foreign {
		from = e.Addr(VIP)
	}
	if e.Foreign || e.Rewrite == Swap || e.Kind == Cookies {
		to = FarMAC
	}
	options := packet.Options{MSS: 1440, SACK: true}
	switch e.Kind {
	case Established:
		p.BuildSegment(tuple, &packet.SegmentSpec{Flags: packet.ACK, Seq: flow, Window: 0xffff}, make([]byte, TCPData))
	case SYNFlood:
		p.BuildSegment(tuple, &packet.SegmentSpec{Flags: packet.SYN, Seq: flow, Window: 0xffff, Options: options}, nil)
	case Cookies:
		p.BuildSegment(tuple.Reverse(), &packet.SegmentSpec{Flags: packet.SYN | packet.ACK, Ack: flow + 1, Options: options}, nil)
	default:
		p.BuildUDP(tuple, append(be.AppendUint32(nil, flow), make([]byte, FrameSize-HeaderSize-4)...))
	}
	if tunnel, ok := map[Rewrite]packet.Tunnel{IPIP: packet.IPIP, GRE: packet.GRE, GUE: packet.GUE}[e.Rewrite]; ok {
		if !e.Foreign {
			p.DecrementTTL()
		}
		p.Encapsulate(tunnel, packet.AddrFrom(from), packet.AddrFrom(e.Addr(Backend(backend))), GUEPort, 0)
	}
	return slices.Concat(to, BalancerMAC, map[bool][]byte{false: {0x08, 0x00}, true: {0x86, 0xdd}}[e.IPv6], p.IP())
}

// isFree reports whether a byte of a frame may have any value.
func isFree(e Expectation, at int) bool {
	at -= offIP
	if !e.IPv6 {
		return e.Rewrite == GUE && (at == 20 || at == 21) // the source port
	}
	inner := map[Rewrite]int{IPIP: 40, GRE: 44}[e.Rewrite]
	isLabel := at == 2 || at == 3 || at == inner+2 || at == inner+3
	return isLabel || slices.Contains([]Rewrite{IPIP, GRE, GUE}, e.Rewrite) && at == 7 || e.Foreign && at >= 8 && at < 24
}

func TestReflectorCountsOnlyCorrectFrames(t *testing.T) {
	labtest.RequireRoot(t)
	var all []Expectation
	for _, ipv6 := range []bool{false, true} {
		for kind, rewrites := range map[Kind][]Rewrite{
			Datagrams: {Swap, DSR, IPIP, GRE, GUE}, Denied: {DSR}, Established: {GUE}, SYNFlood: {GUE}, Cookies: {FullNAT},
		} {
			for _, rewrite := range rewrites {
				all = append(all, Expectation{Traffic: Traffic{kind, ipv6}, Rewrite: rewrite})
			}
		}
		all = append(all, Expectation{Traffic: Traffic{IPv6: ipv6}, Rewrite: IPIP, Foreign: true})
	}
	for _, e := range all {
		t.Run(fmt.Sprint(e), func(t *testing.T) { checkReflector(t, e, all) })
	}
}

func checkReflector(t *testing.T, e Expectation, all []Expectation) {
	p, err := Load(e)
	labtest.Check(t, err)
	defer p.Close()
	counts := func(frame []byte) bool {
		before := p.Correct()
		_, err := p.Reflect.Run(&ebpf.RunOptions{Data: frame})
		labtest.Check(t, err)
		return p.Correct() != before
	}
	for _, other := range all {
		strict := Expectation{Traffic: e.Traffic, Rewrite: e.Rewrite}
		if other.Kind == Denied { // its frames are plain datagrams
			other.Kind = Datagrams
		}
		if counts(returned(other)) != (other == e || other == strict) {
			t.Errorf("misjudged a frame of %v: %v", other, p.Err())
		}
	}
	if p.Err() == nil {
		t.Error("no fault is reported")
	}
	for at := range returned(e) {
		damaged := returned(e)
		damaged[at] ^= 0x80
		if counts(damaged) && !isFree(e, at) {
			t.Errorf("counted a frame with damage to byte %d", at)
		}
	}
}
