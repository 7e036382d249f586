// Package pathprobe checks a backend by the way that clients take: a packet to
// the VIP, rewritten and sent by a worker.
package pathprobe

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/rawip"
	"example.com/fwd/internal/l4/plan"
	"example.com/fwd/internal/pool/health"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/snapshot"
	"example.com/fwd/internal/worker/workerio"
)

const probePorts = 1<<16 - snapshot.FirstProbePort

// replyKey tells one probe's answer from all others.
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

	mu       sync.Mutex
	waiting  map[replyKey]chan reply
	nextPort uint16
}

// Start takes the probes' answers until their engine stops.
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
	results, sent := make(chan error, len(paths)), 0
	for _, path := range paths {
		if path.Proto == packet.TCP || check != nil {
			sent++
			go func() { results <- p.probe(ctx, member, path, check) }()
		}
	}
	if sent == 0 {
		return fmt.Errorf("%w: no listener leads to the backend from an address of this host", health.ErrInconclusive)
	}
	errs := make([]error, sent)
	for i := range errs {
		errs[i] = <-results
	}
	return combineResults(errs)
}

// combineResults sums up the paths to one member. Silence resets all of a member's
// flows, so it is the verdict only when no path shows life.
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
			_ = p.probes.Send(member, probe.IP()) // the backend's own timer would do it too
		case !bytes.Contains(got.payload, check.Expect):
			return health.Refusal("the reply for %s lacks the expected bytes", path.VIP)
		}
		return nil
	}
}

// register finds a source port on which the answer will be unambiguous.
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
		// The host's own connections may use these ports too.
		if in.ParseIP(0, n) == packet.OK && !p.deliver(&in) {
			p.kernel.Send(in.IP(), in.Dst.IP())
		}
	}
}

// deliver reports whether a probe was waiting for the packet.
func (p *Prober) deliver(in *packet.Packet) bool {
	e, got := replyKey{Tuple: in.Tuple}, reply{}
	switch {
	case in.Class == packet.Control:
		var quote packet.Packet
		if !in.IsPortUnreachable() || !quote.ParseQuote(in) {
			return false
		}
		if e.Tuple, got.refused = quote.Reverse(), true; quote.Proto == packet.TCP {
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
	default: // a duplicate, or nobody's
	}
	return replies != nil
}
