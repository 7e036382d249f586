// Package pathprobe checks a backend through the forwarding path. A probe is addressed to the VIP,
// and a worker rewrites and sends it as it would a client's packet.
package pathprobe

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/sys/concurrent"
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
	refused bool
	payload []byte
}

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

// Probe tries every path to a member at once; all must answer. Without a
// check, only TCP paths are tried.
func (p *Prober) Probe(ctx context.Context, member uint32, paths []plan.ProbePath, check *config.Health) error {
	paths = slices.DeleteFunc(slices.Clone(paths), func(path plan.ProbePath) bool { return path.Proto != packet.TCP && check == nil })
	if len(paths) == 0 {
		return fmt.Errorf("%w: no listener leads to the backend from an address of this host", health.ErrInconclusive)
	}
	return combineResults(concurrent.Map(paths, func(path plan.ProbePath) error { return p.probe(ctx, member, path, check) }))
}

// combineResults merges the results of all paths to one member. A timeout resets all of the
// member's flows, so it is the result only if no path got a reply.
func combineResults(results []error) error {
	var timedOut, unsent error
	passed := false
	for _, err := range results {
		switch {
		case err == nil:
			passed = true
		case errors.Is(err, health.ErrRefused):
			return err
		case errors.Is(err, health.ErrInconclusive):
			unsent = err
		default:
			timedOut = err
		}
	}
	if timedOut != nil && passed {
		return health.Refusal("%v", timedOut)
	}
	return cmp.Or(timedOut, unsent)
}

func (p *Prober) probe(ctx context.Context, member uint32, path plan.ProbePath, check *config.Health) error {
	expected, replies, ok := p.register(path)
	if !ok {
		return fmt.Errorf("%w: all %d probe ports for %s are waiting", health.ErrInconclusive, probePorts, path.VIP)
	}
	defer p.unregister(expected)

	out := packet.NewTuple(path.Proto, expected.Destination(), path.VIP)
	probe := packet.Packet{Buf: make([]byte, 2*packet.Headroom)}
	if path.Proto == packet.TCP {
		probe.BuildTCP(out, packet.SYN, expected.ack-1, 0)
	} else {
		probe.Buf = append(probe.Buf, check.Send...)
		probe.BuildUDP(out, check.Send)
	}
	if err := p.probes.Send(member, probe.IP()); err != nil {
		return fmt.Errorf("%w: %w", health.ErrInconclusive, err)
	}
	select {
	case <-ctx.Done():
		return fmt.Errorf("no answer for %s by the forwarding path", path.VIP)
	case got := <-replies:
		switch {
		case got.refused:
			return health.Refusal("nothing listens for %s", path.VIP)
		case path.Proto == packet.TCP:
			probe.BuildTCP(out, packet.RST, expected.ack, 0)
			_ = p.probes.Send(member, probe.IP()) // if the RST is lost, the backend's handshake times out
		case !bytes.Contains(got.payload, check.Expect):
			return health.Refusal("the reply for %s lacks the expected bytes", path.VIP)
		}
		return nil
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
		if !in.IsPortUnreachable() {
			return false
		}
		var quote packet.Packet
		if ok := quote.ParseQuote(in); !ok {
			return false
		}
		e.Tuple, got.refused = quote.Reverse(), true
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
