package wire

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
)

//go:generate go tool bpf2go -target bpfel -cflags "-O2 -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu" wire wire.c

// Rewrite is the change that the reflector expects in a returning frame. All but
// Swap have the names of fwd's forwarding modes.
type Rewrite string

// The rewrites.
const (
	Swap    Rewrite = "swap" // the MACs change places
	DSR     Rewrite = "dsr"
	NAT     Rewrite = "nat"
	FullNAT Rewrite = "fullnat"
	IPIP    Rewrite = "ipip"
	GRE     Rewrite = "gre"
	GUE     Rewrite = "gue"
)

// wire.c has the same two lists.
var (
	rewrites = []Rewrite{Swap, DSR, NAT, FullNAT, IPIP, GRE, GUE}
	faults   = []string{"", "length", "MACs", "tunnel header", "IP header", "IP checksum", "source", "destination", "TCP header", "TCP or UDP checksum"}
)

// Translates reports whether a frame's destination becomes a backend.
func (r Rewrite) Translates() bool { return r == NAT || r == FullNAT }

// SNATAddresses is how many source addresses fullnat may use: ports for 25
// million flows.
const SNATAddresses = 4

// Programs is a reflector, and the programs for the other end of its link.
// Reflect is the reflector, Bounce swaps the MACs and sends the frame back, Redirect hands
// every frame to the socket given to SetSocket, and Pass does nothing.
type Programs struct{ wireObjects }

// Expectation says which frames a reflector takes for correct.
type Expectation struct {
	Traffic
	Rewrite Rewrite
	// FromPktgen frames carry no flow number and no UDP checksum.
	FromPktgen bool
	// Foreign lets a tunnel come from any address, by way of FarMAC, and with the inner TTL unchanged.
	Foreign bool
}

// Load makes a reflector that expects frames of the traffic's FrameSize and sends none back.
func Load(e Expectation) (*Programs, error) {
	_ = rlimit.RemoveMemlock() // needless since Linux 5.11; if it mattered, loading says so
	spec, err := loadWire()
	if err != nil {
		return nil, err
	}
	p := &Programs{}
	err = errors.Join(
		spec.Variables["rewrite"].Set(uint32(slices.Index(rewrites, e.Rewrite))),
		spec.Variables["kind"].Set(e.Kind),
		spec.Variables["ipv6"].Set(e.IPv6),
		spec.Variables["foreign"].Set(e.Foreign),
		spec.Variables["snat_addresses"].Set(uint32(SNATAddresses)),
		spec.Variables["from_pktgen"].Set(e.FromPktgen),
		spec.Variables["size"].Set(uint32(e.FrameSize())),
	)
	if err == nil {
		err = spec.LoadAndAssign(&p.wireObjects, nil)
	}
	if err != nil {
		return nil, fmt.Errorf("load the reflector: %w", err)
	}
	return p, nil
}

// SetSocket names the AF_XDP socket of Redirect.
func (p *Programs) SetSocket(socket int) error {
	return p.Socket.Put(uint32(0), uint32(socket))
}

// SetOrder chooses the flows to send. No frame may be in flight.
func (p *Programs) SetOrder(o Order) error {
	return errors.Join(p.Flows.Set(o.Flows), p.Stride.Set(o.Stride), p.NextFlow.Set(o.Position))
}

// SetSize says how long the clients' frames are.
func (p *Programs) SetSize(size int) error { return p.Size.Set(uint32(size)) }

// SetReflecting sets whether a returning frame is sent again, as the next flow's, or dropped.
func (p *Programs) SetReflecting(on bool) error {
	var word uint32
	if on {
		word = 1
	}
	return p.Reflecting.Set(word)
}

// CopySeedsTo has a reflector of Denied traffic turn each seed into many frames, which count as
// Seeded, and send them by an interface of the caller's namespace.
func (p *Programs) CopySeedsTo(ifindex int) (err error) {
	for n := uint32(0); err == nil && n < p.Copies.MaxEntries(); n++ {
		err = p.Copies.Put(n, [2]uint32{uint32(ifindex), uint32(p.RenewCopy.FD())})
	}
	return errors.Join(err, p.SetReflecting(true))
}

// CopyingTime is how long the copies have taken to make.
func (p *Programs) CopyingTime() time.Duration { return time.Duration(read(p.CopyingNs)) }

// Correct counts the frames that returned correctly rewritten.
func (p *Programs) Correct() uint64 { return read(p.Right) }

// Seeded counts the frames that were put into the loop.
func (p *Programs) Seeded() uint64 { return read(p.wireObjects.Seeded) }

// Retired counts the frames that the reflector did not send on.
func (p *Programs) Retired() uint64 { return read(p.wireObjects.Retired) }

func read(counter *ebpf.Variable) (count uint64) {
	_ = counter.Get(&count) // reads our own open map
	return count
}

// Err describes the first wrong frame, if there has been one.
func (p *Programs) Err() error {
	wrong := read(p.Wrong)
	if wrong == 0 {
		return nil
	}
	var fault uint32
	frame := make([]byte, p.FirstWrong.Size())
	if err := errors.Join(p.FirstFault.Get(&fault), p.FirstWrong.Get(frame)); err != nil {
		return err
	}
	return fmt.Errorf("%d frames came back wrong, the first in its %s: %x", wrong, faults[fault], frame)
}
