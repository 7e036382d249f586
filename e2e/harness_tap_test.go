package e2e

import (
	"bytes"
	endian "encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const ethernetHeaderSize = 14

// linkTap is a packet socket on the switch's end of a one-armed balancer's link. A
// frame injected there reaches fwd without passing a router, and all that fwd
// sends is captured.
type linkTap struct {
	socket *os.File
	macs   []byte // a frame's first twelve bytes

	mu      sync.Mutex // guards frames and stopped
	frames  [][]byte
	stopped bool
}

// tappedRig is a rig with a tap on its balancer's link.
type tappedRig struct {
	*rig
	*linkTap
}

// openPacketSocket returns a socket that sends on an interface, and receives every
// frame that arrives there. It closes with the test.
func (r *rig) openPacketSocket(host *lab.Host, name string) (socket *os.File) {
	r.t.Helper()
	r.check(host.WithLink(name, func(link netlink.Link) error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		socket = os.NewFile(uintptr(fd), name)
		r.t.Cleanup(func() { socket.Close() })
		all := endian.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Attrs().Index}))
	}))
	return socket
}

func (r *rig) tapBalancer() tappedRig {
	r.t.Helper()
	c := &linkTap{socket: r.openPacketSocket(r.Balancer.Port.Host, r.Balancer.Port.Name)}
	r.check(r.Balancer.WithLink(site.FirstLink, func(link netlink.Link) error {
		c.macs = slices.Concat(link.Attrs().HardwareAddr, r.Lab.NewMAC())
		return nil
	}))
	go c.record()
	return tappedRig{r, c}
}

func (c *linkTap) record() {
	frame := make([]byte, 1<<17)
	for {
		size, err := c.socket.Read(frame)
		if err != nil {
			return
		}
		c.mu.Lock()
		if !c.stopped {
			c.frames = append(c.frames, bytes.Clone(frame[:size]))
		}
		c.mu.Unlock()
	}
}

func (c *linkTap) recorded() [][]byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.frames
}

func (c *linkTap) stopRecording() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopped = true
}

// step runs one case of several that share a site.
func (w tappedRig) step(name string, test func(tappedRig)) {
	w.t.Run(name, func(t *testing.T) {
		r := *w.rig
		r.t = t
		test(tappedRig{&r, w.linkTap})
	})
}

func (w tappedRig) frame(ip []byte) []byte {
	kind := [...]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6}[w.family]
	return slices.Concat(w.macs, endian.BigEndian.AppendUint16(nil, kind), ip)
}

func (w tappedRig) inject(packets ...[]byte) {
	w.t.Helper()
	for _, ip := range packets {
		_, err := w.socket.Write(w.frame(ip))
		w.check(err)
	}
}

// awaitSent returns the first matching packet that fwd sent, without any tunnel header.
func (w tappedRig) awaitSent(what string, matches func(gopacket.Packet) bool) (found gopacket.Packet) {
	w.t.Helper()
	first := [...]gopacket.LayerType{layers.LayerTypeIPv4, layers.LayerTypeIPv6}[w.family]
	labtest.Eventually(w.t, func() error {
		for _, frame := range w.recorded() {
			for _, start := range []int{ethernetHeaderSize + w.tunnelOverhead(), ethernetHeaderSize} {
				found = gopacket.NewPacket(frame[min(start, len(frame)):], first, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
				if matches(found) {
					return nil
				}
			}
		}
		return fmt.Errorf("fwd has not sent %s", what)
	})
	return found
}

// awaitDatagram is awaitSent for the UDP packet with a payload.
func (w tappedRig) awaitDatagram(payload []byte) gopacket.Packet {
	w.t.Helper()
	return w.awaitSent(fmt.Sprintf("%.40q", payload), func(p gopacket.Packet) bool {
		return p.Layer(layers.LayerTypeUDP) != nil && bytes.Equal(p.Layer(layers.LayerTypeUDP).LayerPayload(), payload)
	})
}

// tunnelOverhead is what the mode adds to a packet, by the tunnels' specifications.
func (r *rig) tunnelOverhead() int {
	if shim, tunnel := map[site.Mode]int{site.IPIP: 0, site.GRE: 4, site.GUE: 12}[r.Mode]; tunnel {
		return r.ipHeaderSize() + shim
	}
	return 0
}

// fromClient and fromBackend address a packet as that end of an echo flow would.
func fromClient(flow *backend.Flow) packetSpec {
	return packetSpec{from: flow.Local(), to: netip.MustParseAddrPort(flow.Conn.RemoteAddr().String())}
}

func fromBackend(flow *backend.Flow) packetSpec {
	return packetSpec{from: flow.Server, to: flow.Client}
}

func (c packetSpec) reversed() packetSpec { return packetSpec{from: c.to, to: c.from} }

func (r *rig) nextDatagram(conn net.Conn) []byte {
	r.t.Helper()
	r.check(conn.SetReadDeadline(time.Now().Add(labtest.Timeout)))
	datagram := make([]byte, 1<<16)
	size, err := conn.Read(datagram)
	r.check(err)
	return datagram[:size]
}

func (r *rig) expectDatagram(conn net.Conn, want []byte) {
	r.t.Helper()
	if got := r.nextDatagram(conn); !bytes.Equal(got, want) {
		r.t.Fatalf("got %d bytes, %.80q, want %d, %.80q", len(got), got, len(want), want)
	}
}

// listenRaw returns a function that reads the next message of a protocol to
// reach a host, and who sent it.
func (r *rig) listenRaw(host *lab.Host, protocol layers.IPProtocol) func() ([]byte, netip.Addr) {
	r.t.Helper()
	conn, err := host.ListenPacket(fmt.Sprintf("%s:%d", [...]string{"ip4", "ip6"}[r.family], protocol), "")
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	return func() ([]byte, netip.Addr) {
		r.t.Helper()
		r.check(conn.SetDeadline(time.Now().Add(labtest.Timeout)))
		message := make([]byte, 2000)
		size, from, err := conn.ReadFrom(message)
		r.check(err)
		sender, _ := netip.AddrFromSlice(from.(*net.IPAddr).IP)
		return message[:size], sender.Unmap()
	}
}

// expectEchoed reads the answer of the flow's own backend to an injected datagram.
func (r *rig) expectEchoed(flow *backend.Flow, payload []byte) {
	r.t.Helper()
	r.expectDatagram(flow.Conn, fmt.Appendf(nil, "%s\n%s", flow.Identity, payload))
}

// expectDropped runs send, which must add so many drops for a reason.
func (r *rig) expectDropped(reason string, count uint64, send func()) {
	r.t.Helper()
	want := r.status().Drops[reason] + count
	send()
	r.awaitStatus(fmt.Sprintf("%d drops as %s", want, reason), func(s admin.Status) bool { return s.Drops[reason] == want })
}

// startTapped starts fwd with all that its host sends recorded.
func (r *rig) startTapped() tappedRig {
	r.t.Helper()
	r.finishChecksums(r.Balancer.Host) // or its kernel's own packets would look damaged
	w := r.tapBalancer()
	r.start()
	return w
}

// expectForwarded injects a packet in each direction that passes the balancer.
func (w tappedRig) expectForwarded(flow *backend.Flow, payload []byte, build func(packetSpec) [][]byte) {
	w.t.Helper()
	w.inject(build(fromClient(flow))...)
	w.expectEchoed(flow, payload)
	if !w.Mode.Direct() {
		w.inject(build(fromBackend(flow))...)
		w.expectDatagram(flow.Conn, payload)
	}
}

// expectSYNAnswered injects a SYN whose sequence number is 1000.
func (w tappedRig) expectSYNAnswered(client packetSpec, syn []byte) {
	w.t.Helper()
	next := w.listenRaw(w.Client.Host, layers.IPProtocolTCP)
	w.inject(syn)
	for {
		var tcp layers.TCP
		segment, from := next()
		w.check(tcp.DecodeFromBytes(segment, gopacket.NilDecodeFeedback))
		if uint16(tcp.DstPort) != client.from.Port() {
			continue
		}
		if !tcp.SYN || tcp.Ack != 1001 || netip.AddrPortFrom(from, uint16(tcp.SrcPort)) != client.to {
			w.t.Errorf("%s answered the SYN with %+v", from, tcp)
		}
		return
	}
}
