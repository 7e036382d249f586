// Package pathprobe checks a backend through the forwarding path. A probe is addressed to the VIP,
// and a worker rewrites and sends it as it would a client's packet.
//
// paths.go chooses the probes and judges their answers, and pathprobe.go carries them.
package pathprobe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"

	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

const probePorts = 1<<16 - snapshot.FirstProbePort

// replyKey matches a reply to its probe.
type replyKey struct {
	packet.Tuple
	ack uint32 // 0 for UDP
}

type reply struct {
	refused bool   // by a reset or an ICMP error
	icmp    string // the ICMP error, unless it is port unreachable
	label   uint32 // of the packet that an ICMP error quotes
	payload []byte
}

var errNoAnswer = errors.New("no answer")

// Prober sends probes through an engine. It is safe for concurrent use.
type Prober struct {
	probes workerio.Probes
	kernel *rawip.Sender

	mu       sync.Mutex // guards waiting and nextPort
	waiting  map[replyKey]chan reply
	nextPort uint16
}

// Start returns a prober that receives replies until the engine stops.
func Start(probes workerio.Probes) (*Prober, error) {
	kernel, err := rawip.OpenSender()
	if err != nil {
		return nil, err
	}
	p := &Prober{probes: probes, kernel: kernel, waiting: map[replyKey]chan reply{}}
	go p.receive()
	return p, nil
}

// exchange sends one probe, and waits for what comes back. It returns errNoAnswer if ctx ends first.
func (p *Prober) exchange(ctx context.Context, member uint32, path plan.ProbePath, payload []byte) (reply, error) {
	expected, replies, ok := p.register(path)
	if !ok {
		return reply{}, fmt.Errorf("%w: all %d probe ports for %s are waiting", health.ErrInconclusive, probePorts, path.VIP)
	}
	defer p.unregister(expected)

	out := packet.NewTuple(path.Proto, expected.Destination(), path.VIP)
	probe := packet.Packet{Buf: make([]byte, 2*packet.Headroom+len(payload))}
	if path.Proto == packet.TCP {
		probe.BuildTCP(out, packet.SYN, expected.ack-1, 0)
	} else {
		probe.BuildUDP(out, payload)
		probe.SetLabel(rand.Uint32())
	}
	if err := p.probes.Send(member, probe.IP()); err != nil {
		return reply{}, fmt.Errorf("%w: %w", health.ErrInconclusive, err)
	}
	for {
		select {
		case <-ctx.Done():
			return reply{}, errNoAnswer
		case got := <-replies:
			switch {
			case path.Proto == packet.UDP && got.refused && got.label != probe.Label():
				continue // the ports alone are few enough for a forger to try them all
			case path.Proto == packet.TCP && !got.refused:
				probe.BuildTCP(out, packet.RST, expected.ack, 0)
				_ = p.probes.Send(member, probe.IP()) // if the RST is lost, the backend's handshake times out
			}
			return got, nil
		}
	}
}

// register picks a source port whose reply no other probe is waiting for.
func (p *Prober) register(path plan.ProbePath) (replyKey, chan reply, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for range probePorts {
		p.nextPort = (p.nextPort + 1) % probePorts
		e := replyKey{Tuple: packet.NewTuple(path.Proto, path.ReplyFrom, netip.AddrPortFrom(path.From, snapshot.FirstProbePort+p.nextPort))}
		if path.Proto == packet.TCP {
			e.ack = rand.Uint32()
		}
		if p.waiting[e] == nil {
			p.waiting[e] = make(chan reply, 1)
			return e, p.waiting[e], true
		}
	}
	return replyKey{}, nil, false
}

func (p *Prober) unregister(e replyKey) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.waiting, e)
}

func (p *Prober) receive() {
	defer p.kernel.Close()
	in := packet.Packet{Buf: make([]byte, packet.BufferSize)}
	for {
		n, err := p.probes.Receive(in.Buf)
		if err != nil {
			return
		}
		if fault := in.ParseIP(0, n); fault != packet.OK {
			continue
		}
		if delivered := p.deliver(&in); !delivered { // the host's own connections may use these ports too
			p.kernel.Send(in.IP(), in.Dst.IP())
		}
	}
}

// deliver reports whether a probe was waiting for the packet.
func (p *Prober) deliver(in *packet.Packet) bool {
	e, got := replyKey{Tuple: in.Tuple}, reply{}
	switch {
	case in.Class == packet.ICMP:
		var quote packet.Packet
		if ok := in.IsICMPError() && quote.ParseQuote(in); !ok {
			return false
		}
		if !in.IsPortUnreachable() {
			if _, tooBig := in.ReportedMTU(); tooBig || quote.Proto == packet.TCP {
				return false
			}
			got.icmp = fmt.Sprintf("ICMP error from %s: type %d, code %d", in.Src.IP(), in.Transport()[0], in.Transport()[1])
		}
		e.Tuple, got.refused, got.label = quote.Reverse(), true, quote.Label()
		if quote.Proto == packet.TCP {
			e.ack = quote.TCP().Seq() + 1
		}
	case in.Proto == packet.TCP && in.TCP().Flags()&(packet.SYN|packet.RST) != 0:
		e.ack, got.refused = in.TCP().Ack(), in.TCP().Flags()&packet.RST != 0
	case in.Proto == packet.UDP:
		got.payload = bytes.Clone(in.Payload())
	default:
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	replies := p.waiting[e]
	select {
	case replies <- got:
	default: // a duplicate, or no probe is waiting
	}
	return replies != nil
}
