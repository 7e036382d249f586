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

	"example.com/fwd/internal/hostnet/hostaddr"
	"example.com/fwd/internal/hostnet/rawip"
)

const (
	attempts      = 4 // within one timeout
	receiveBuffer = 4 << 20
	snapLength    = 256
	// A probe from an address that may not be this host's takes one of these 256 source ports. They
	// are below those of clients, and below the SNAT ports, whose packets a running fwd takes.
	firstPort, lastPort = 768, 1023
)

// response is a packet that a probe may have caused, or an ARP reply or a neighbour advertisement.
type response struct {
	ifindex  int
	mac      net.HardwareAddr // the sender's
	outgoing bool

	from, to netip.AddrPort
	udp      bool
	// refused is set for a reset, and for a port unreachable, which counts as from that port.
	refused    bool
	dropped    string     // the reason, if a running fwd has dropped it
	advertised netip.Addr // set only for ARP and NDP
}

// prober sends raw packets. It reads the responses from a packet socket, so it sees them
// before the kernel's stack does.
type prober struct {
	timeout      time.Duration
	tag          uint16 // the top 16 bits of every probe's sequence number
	freePorts    chan uint16
	rawIP        *rawip.Sender
	packetSocket *socket.Conn

	mu       sync.Mutex // guards watchers
	watchers map[chan *response]func(*response) bool
}

func openProber(timeout time.Duration, ports []uint16) (p *prober, err error) {
	p = &prober{timeout: timeout, tag: uint16(rand.Uint32()), watchers: map[chan *response]func(*response) bool{}}
	p.freePorts = make(chan uint16, len(ports))
	for _, port := range ports {
		p.freePorts <- port
	}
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

// responseFilter returns a socket filter that passes only ARP, ICMP, UDP from or to the probes'
// ports, and TCP segments with a number that starts with tag. Offsets start at the IP header.
func responseFilter(tag uint16) ([]bpf.RawInstruction, error) {
	const protocol4, next6, transport6, dstPort, seq, ack = 9, 6, 40, 2, 4, 8
	return bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto},
		bpf.JumpIf{Val: unix.ETH_P_ARP, SkipTrue: 19},
		bpf.JumpIf{Val: unix.ETH_P_IP, SkipFalse: 3},
		bpf.LoadAbsolute{Off: protocol4, Size: 1},
		bpf.LoadMemShift{},
		bpf.Jump{Skip: 3},
		bpf.JumpIf{Val: unix.ETH_P_IPV6, SkipFalse: 15},
		bpf.LoadAbsolute{Off: next6, Size: 1},
		bpf.LoadConstant{Dst: bpf.RegX, Val: transport6},

		bpf.JumpIf{Val: unix.IPPROTO_ICMP, SkipTrue: 11},
		bpf.JumpIf{Val: unix.IPPROTO_ICMPV6, SkipTrue: 10},
		bpf.JumpIf{Val: unix.IPPROTO_UDP, SkipFalse: 4},
		bpf.LoadIndirect{Size: 1},
		bpf.JumpIf{Val: firstPort >> 8, SkipTrue: 7},
		bpf.LoadIndirect{Off: dstPort, Size: 1},
		bpf.JumpIf{Val: firstPort >> 8, SkipTrue: 5, SkipFalse: 6},

		bpf.JumpIf{Val: unix.IPPROTO_TCP, SkipFalse: 5},
		bpf.LoadIndirect{Off: seq, Size: 2},
		bpf.JumpIf{Val: uint32(tag), SkipTrue: 2},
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

func (p *prober) receive() {
	buffer := make([]byte, snapLength)
	for {
		n, from, err := p.packetSocket.Recvfrom(context.Background(), buffer, 0)
		if err != nil {
			return
		}
		sender := from.(*unix.SockaddrLinklayer)
		if sender.Pkttype == unix.PACKET_OTHERHOST { // a switch flooded it
			continue
		}
		if r := parseResponse(buffer[:n], layers.EthernetType(bits.ReverseBytes16(sender.Protocol))); r != nil {
			r.ifindex, r.mac, r.outgoing = sender.Ifindex, sender.Addr[:6], sender.Pkttype == unix.PACKET_OUTGOING
			p.notifyWatchers(r)
		}
	}
}

func parseResponse(data []byte, first gopacket.Decoder) *response {
	pkt := gopacket.NewPacket(data, first, gopacket.Default)
	if claim := hostaddr.ClaimIn(pkt, [6]byte{}); claim.Addr.IsValid() {
		return &response{advertised: claim.Addr}
	}
	quote := refusedPacket(pkt)
	if quote == nil {
		return parseSegment(pkt)
	}
	if r := parseSegment(quote); r != nil && r.udp {
		return &response{from: r.to, to: r.from, udp: true, refused: true}
	}
	return nil
}

// refusedPacket returns what a port unreachable quotes, or nil.
func refusedPacket(pkt gopacket.Packet) gopacket.Packet {
	const unused = 4 // bytes of the ICMPv6 header
	if icmp, ok := pkt.Layer(layers.LayerTypeICMPv4).(*layers.ICMPv4); ok &&
		icmp.TypeCode == layers.CreateICMPv4TypeCode(layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodePort) {
		return gopacket.NewPacket(icmp.Payload, layers.LayerTypeIPv4, gopacket.Default)
	}
	if icmp, ok := pkt.Layer(layers.LayerTypeICMPv6).(*layers.ICMPv6); ok && len(icmp.Payload) > unused &&
		icmp.TypeCode == layers.CreateICMPv6TypeCode(layers.ICMPv6TypeDestinationUnreachable, layers.ICMPv6CodePortUnreachable) {
		return gopacket.NewPacket(icmp.Payload[unused:], layers.LayerTypeIPv6, gopacket.Default)
	}
	return nil
}

// parseSegment reads a datagram, or a TCP segment with SYN or RST.
func parseSegment(pkt gopacket.Packet) *response {
	var r response
	var fromPort, toPort uint16
	switch header := pkt.TransportLayer().(type) {
	case *layers.TCP:
		if !header.SYN && !header.RST {
			return nil
		}
		fromPort, toPort, r.refused = uint16(header.SrcPort), uint16(header.DstPort), header.RST
	case *layers.UDP:
		fromPort, toPort, r.udp = uint16(header.SrcPort), uint16(header.DstPort), true
	default:
		return nil
	}
	from, to := pkt.NetworkLayer().NetworkFlow().Endpoints()
	source, _ := netip.AddrFromSlice(from.Raw())
	destination, _ := netip.AddrFromSlice(to.Raw())
	r.from, r.to = netip.AddrPortFrom(source, fromPort), netip.AddrPortFrom(destination, toPort)
	return &r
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
