package doctor

import (
	"context"
	"errors"
	"math/bits"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rawip"
)

const (
	attempts      = 4 // within one timeout
	receiveBuffer = 4 << 20
)

// arrival is a reply to a knock, or a neighbour's claim of an address.
type arrival struct {
	ifindex int
	mac     net.HardwareAddr // the sender's

	from, to netip.AddrPort
	refused  bool
	claimed  netip.Addr
}

// wire sends probes, and sees their answers before the kernel's stack does.
type wire struct {
	timeout time.Duration
	tag     uint16 // the top of every knock's sequence number
	kernel  *rawip.Sender
	frames  *socket.Conn

	mutex    sync.Mutex
	watchers map[chan *arrival]func(*arrival) bool
}

func openWire(timeout time.Duration) (w *wire, err error) {
	w = &wire{timeout: timeout, tag: uint16(rand.Uint32()), watchers: map[chan *arrival]func(*arrival) bool{}}
	if w.kernel, err = rawip.OpenSender(); err != nil {
		return nil, err
	}
	if w.frames, err = socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "packet", nil); err != nil {
		w.kernel.Close()
		return nil, err
	}
	filter, err := answersOnly(w.tag)
	if err == nil {
		err = errors.Join(w.frames.SetBPF(filter), w.frames.SetReadBuffer(receiveBuffer),
			w.frames.Bind(&unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(unix.ETH_P_ALL)}))
	}
	if err != nil {
		w.close()
		return nil, err
	}
	go w.receive()
	return w, nil
}

// answersOnly keeps the host's other traffic in the kernel. Offsets start at the IP header.
func answersOnly(tag uint16) ([]bpf.RawInstruction, error) {
	const protocol4, next6, transport6, ack, snapshot = 9, 6, 40, 8, 256
	return bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Val: unix.ETH_P_ARP, SkipTrue: 14},
		bpf.JumpIf{Val: unix.ETH_P_IP, SkipFalse: 4},
		bpf.LoadAbsolute{Off: protocol4, Size: 1},
		bpf.LoadMemShift{},
		bpf.JumpIf{Val: unix.IPPROTO_TCP, SkipFalse: 11},
		bpf.Jump{Skip: 7},

		bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipFalse: 9},
		bpf.LoadAbsolute{Off: next6, Size: 1},
		bpf.LoadConstant{Dst: bpf.RegX, Val: transport6},
		bpf.JumpIf{Val: unix.IPPROTO_TCP, SkipTrue: 3},
		bpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipFalse: 5},
		bpf.LoadIndirect{Size: 1},
		bpf.JumpIf{Val: layers.ICMPv6TypeNeighborAdvertisement, SkipTrue: 2, SkipFalse: 3},

		bpf.LoadIndirect{Off: ack, Size: 2},
		bpf.JumpIf{Val: uint32(tag), SkipFalse: 1},
		bpf.RetConstant{Val: snapshot},
		bpf.RetConstant{},
	})
}

func (w *wire) close() {
	_ = w.frames.Close()
	w.kernel.Close()
}

func (w *wire) sendFrame(link *fib.Link, to net.HardwareAddr, etherType layers.EthernetType, parts ...gopacket.SerializableLayer) error {
	data, err := serialize(parts...)
	if err != nil {
		return err
	}
	address := &unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(uint16(etherType)), Ifindex: link.Index}
	address.Halen = uint8(copy(address.Addr[:], to))
	return w.frames.Sendto(context.Background(), data, 0, address)
}

func (w *wire) receive() {
	buffer := make([]byte, 512)
	for {
		n, sender, err := w.frames.Recvfrom(context.Background(), buffer, 0)
		if err != nil {
			return
		}
		if a := parseArrival(buffer[:n], sender.(*unix.SockaddrLinklayer)); a != nil {
			w.deliver(a)
		}
	}
}

func parseArrival(data []byte, sender *unix.SockaddrLinklayer) *arrival {
	if sender.Pkttype == unix.PACKET_OTHERHOST { // a switch flooded it
		return nil
	}
	a := &arrival{ifindex: sender.Ifindex, mac: sender.Addr[:6]}
	p := gopacket.NewPacket(data, layers.EthernetType(bits.ReverseBytes16(sender.Protocol)), gopacket.Default)
	// A reply that a running fwd has passed on is seen only as it leaves.
	if tcp, ok := p.TransportLayer().(*layers.TCP); ok && (tcp.SYN || tcp.RST) {
		from, to := p.NetworkLayer().NetworkFlow().Endpoints()
		source, _ := netip.AddrFromSlice(from.Raw())
		destination, _ := netip.AddrFromSlice(to.Raw())
		a.from, a.to, a.refused = netip.AddrPortFrom(source, uint16(tcp.SrcPort)), netip.AddrPortFrom(destination, uint16(tcp.DstPort)), tcp.RST
		return a
	}
	if a.claimed = claimIn(p); a.claimed.IsValid() && sender.Pkttype != unix.PACKET_OUTGOING {
		return a
	}
	return nil
}

func (w *wire) deliver(a *arrival) {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	for first, wants := range w.watchers {
		if len(first) == 0 && wants(a) {
			first <- a
		}
	}
}

// watch gives the first arrival that is wanted.
func (w *wire) watch(wants func(*arrival) bool) (first chan *arrival, stop func()) {
	first = make(chan *arrival, 1)
	w.mutex.Lock()
	defer w.mutex.Unlock()
	w.watchers[first] = wants
	return first, func() {
		w.mutex.Lock()
		defer w.mutex.Unlock()
		delete(w.watchers, first)
	}
}

// await repeats a question until it is answered. Silence is nil, and no error.
func (w *wire) await(ctx context.Context, ask func() error, answers func(*arrival) bool) (*arrival, error) {
	first, stop := w.watch(answers)
	defer stop()
	for range attempts {
		if err := ask(); err != nil {
			return nil, err
		}
		select {
		case a := <-first:
			return a, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(w.timeout / attempts):
		}
	}
	return nil, nil
}
