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

// response is a SYN-ACK or a reset that answers a synProbe, or an ARP reply or a neighbour
// advertisement.
type response struct {
	ifindex int
	mac     net.HardwareAddr // the sender's

	from, to   netip.AddrPort
	reset      bool
	advertised netip.Addr // set only for ARP and NDP
}

// prober sends raw packets. It reads the responses from a packet socket, so it sees them
// before the kernel's stack does.
type prober struct {
	timeout      time.Duration
	tag          uint16 // the top 16 bits of every probe's sequence number
	rawIP        *rawip.Sender
	packetSocket *socket.Conn

	mu       sync.Mutex // guards watchers
	watchers map[chan *response]func(*response) bool
}

func openProber(timeout time.Duration) (p *prober, err error) {
	p = &prober{timeout: timeout, tag: uint16(rand.Uint32()), watchers: map[chan *response]func(*response) bool{}}
	p.rawIP, err = rawip.OpenSender()
	if err != nil {
		return nil, err
	}
	p.packetSocket, err = socket.Socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0, "packet", nil)
	if err != nil {
		p.rawIP.Close()
		return nil, err
	}
	filter, err := responseFilter(p.tag)
	if err == nil {
		err = errors.Join(p.packetSocket.SetBPF(filter), p.packetSocket.SetReadBuffer(receiveBuffer),
			p.packetSocket.Bind(&unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(unix.ETH_P_ALL)}))
	}
	if err != nil {
		p.close()
		return nil, err
	}
	go p.receive()
	return p, nil
}

// responseFilter returns a socket filter that passes only ARP, neighbour advertisements, and
// TCP segments whose acknowledgement number starts with tag. Offsets start at the IP header.
func responseFilter(tag uint16) ([]bpf.RawInstruction, error) {
	const protocol4, next6, transport6, ack, snapLength = 9, 6, 40, 8, 256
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
		bpf.RetConstant{Val: snapLength},
		bpf.RetConstant{},
	})
}

func (p *prober) close() {
	_ = p.packetSocket.Close()
	p.rawIP.Close()
}

func (p *prober) sendFrame(link *fib.Link, to net.HardwareAddr, etherType layers.EthernetType, parts ...gopacket.SerializableLayer) error {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		return err
	}
	address := &unix.SockaddrLinklayer{Protocol: bits.ReverseBytes16(uint16(etherType)), Ifindex: link.Index}
	address.Halen = uint8(copy(address.Addr[:], to))
	return p.packetSocket.Sendto(context.Background(), buffer.Bytes(), 0, address)
}

func (p *prober) receive() {
	buffer := make([]byte, 512)
	for {
		n, sender, err := p.packetSocket.Recvfrom(context.Background(), buffer, 0)
		if err != nil {
			return
		}
		if r := parseResponse(buffer[:n], sender.(*unix.SockaddrLinklayer)); r != nil {
			p.notifyWatchers(r)
		}
	}
}

func parseResponse(data []byte, sender *unix.SockaddrLinklayer) *response {
	if sender.Pkttype == unix.PACKET_OTHERHOST { // a switch flooded it
		return nil
	}
	r := &response{ifindex: sender.Ifindex, mac: sender.Addr[:6]}
	pkt := gopacket.NewPacket(data, layers.EthernetType(bits.ReverseBytes16(sender.Protocol)), gopacket.Default)
	// Outgoing segments count too: a reply that a running fwd forwards is seen only as it leaves.
	if tcp, ok := pkt.TransportLayer().(*layers.TCP); ok && (tcp.SYN || tcp.RST) {
		from, to := pkt.NetworkLayer().NetworkFlow().Endpoints()
		source, _ := netip.AddrFromSlice(from.Raw())
		destination, _ := netip.AddrFromSlice(to.Raw())
		r.from, r.to, r.reset = netip.AddrPortFrom(source, uint16(tcp.SrcPort)), netip.AddrPortFrom(destination, uint16(tcp.DstPort)), tcp.RST
		return r
	}
	r.advertised = advertisedAddr(pkt)
	if r.advertised.IsValid() && sender.Pkttype != unix.PACKET_OUTGOING {
		return r
	}
	return nil
}

func (p *prober) notifyWatchers(r *response) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for first, match := range p.watchers {
		if len(first) == 0 && match(r) {
			first <- r
		}
	}
}

// watch returns a channel that receives the first response that matches.
func (p *prober) watch(match func(*response) bool) (first chan *response, stop func()) {
	first = make(chan *response, 1)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watchers[first] = match
	return first, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.watchers, first)
	}
}

// sendAndWait repeats send until a response matches. After the timeout it returns nil, nil.
func (p *prober) sendAndWait(ctx context.Context, send func() error, match func(*response) bool) (*response, error) {
	first, stop := p.watch(match)
	defer stop()
	for range attempts {
		if err := send(); err != nil {
			return nil, err
		}
		select {
		case r := <-first:
			return r, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(p.timeout / attempts):
		}
	}
	return nil, nil
}
