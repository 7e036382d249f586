package e2e

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/google/gopacket/layers"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// The range spans several of the blocks in which ports are steered.
const firstRangePort, lastRangePort = backend.OtherEchoPort, 8000

func (r *rig) addPortRanges() {
	for _, protocol := range protocols {
		service := r.Service(protocol, 0, r.family)
		service["listen"] = fmt.Sprintf("%s-%d", r.at(r.VIP, firstRangePort), lastRangePort)
		r.config.Services[protocol+"-range"] = service
	}
}

func portRanges(w tappedRig) {
	for _, protocol := range protocols {
		if flow := w.open(protocol, w.at(w.VIP, firstRangePort)); flow.Server.Port() != firstRangePort {
			w.t.Errorf("%s: %s, want port %d", protocol, flow.Identity, firstRangePort)
		}
	}
	send := func(port uint16) []byte {
		payload := fmt.Appendf(nil, "to port %d", port)
		w.inject(w.udpPacket(packetSpec{from: w.at(w.Client.Addrs, 20000), to: w.at(w.VIP, port)}, payload))
		return payload
	}
	flows := w.serviceStatus("udp-range").FlowsTotal
	send(firstRangePort - 1)
	send(lastRangePort + 1)
	inside := []uint16{firstRangePort + 1, 7423, 7424, lastRangePort}
	for _, port := range inside {
		if udp := w.awaitDatagram(send(port)).Layer(layers.LayerTypeUDP).(*layers.UDP); uint16(udp.DstPort) != port {
			w.t.Errorf("a datagram for port %d left for %d", port, udp.DstPort)
		}
	}
	if opened := w.serviceStatus("udp-range").FlowsTotal - flows; opened != uint64(len(inside)) {
		w.t.Errorf("%d flows were opened, by %d ports within the range", opened, len(inside))
	}
}

func paddingIsNotPayload(w tappedRig) {
	flow, padding := w.open("udp", w.echo()), bytes.Repeat([]byte{0xa5}, 17)
	for size := range 3 {
		payload := patterned(size, size)
		w.expectForwarded(flow, payload, func(c packetSpec) [][]byte { return [][]byte{append(w.udpPacket(c, payload), padding...)} })
	}
	// TCP has no length of its own that would give the padding away.
	client := packetSpec{from: w.at(w.Client.Addrs, 20001), to: w.echo()}
	w.expectSYNAnswered(client, append(w.tcpPacket(client, layers.TCP{SYN: true, Seq: 1000}, nil), padding...))
}

func optionsAndExtensions(w tappedRig) {
	const hop, route, fragment, destination = layers.IPProtocolIPv6HopByHop, layers.IPProtocolIPv6Routing, layers.IPProtocolIPv6Fragment, layers.IPProtocolIPv6Destination
	nop := layers.IPv4Option{OptionType: 1, OptionLength: 1}
	experiment := layers.IPv4Option{OptionType: 0x9e, OptionLength: 4, OptionData: []byte{1, 2}} // RFC 4727; copied to fragments
	flow := w.open("udp", w.echo())
	for i, extra := range []packetSpec{
		{options: []layers.IPv4Option{nop, nop, nop, nop}, extensions: []layers.IPProtocol{hop}},
		{options: []layers.IPv4Option{experiment}, extensions: []layers.IPProtocol{destination}},
		{options: slices.Repeat([]layers.IPv4Option{experiment}, 10), extensions: []layers.IPProtocol{hop, destination, route}},
		{options: []layers.IPv4Option{nop, experiment, nop, nop, nop}, extensions: []layers.IPProtocol{fragment, destination}},
	} {
		withOptions := func(c packetSpec) packetSpec {
			c.options, c.extensions, c.id = extra.options, extra.extensions, uint32(100+i)
			return c
		}
		payload := fmt.Appendf(nil, "options %d", i)
		w.expectForwarded(flow, payload, func(c packetSpec) [][]byte { return [][]byte{w.udpPacket(withOptions(c), payload)} })
		client := withOptions(packetSpec{from: w.at(w.Client.Addrs, uint16(20010+i)), to: w.echo()})
		w.expectSYNAnswered(client, w.tcpPacket(client, layers.TCP{SYN: true, Seq: 1000}, nil))
		if !slices.Contains(extra.extensions, fragment) {
			long := patterned(i, 2500)
			w.expectForwarded(flow, long, func(c packetSpec) [][]byte { return w.threeFragments(withOptions(c), long) })
		}
	}
}

func sourceRoutesAreDropped(w tappedRig) {
	c := fromClient(w.open("udp", w.echo()))
	c.options = []layers.IPv4Option{{OptionType: 1, OptionLength: 1}, {OptionType: 131, OptionLength: 7, OptionData: append([]byte{4}, w.Router.Addrs[site.IPv4].AsSlice()...)}}
	c.extensions = []layers.IPProtocol{layers.IPProtocolIPv6Routing}
	ip := w.udpPacket(c, nil)
	if w.family == site.IPv6 {
		ip[w.ipHeaderSize()+3] = 1 // segments left
	}
	w.expectDropped("source_routed", 1, func() { w.inject(ip) })
}

func TestJumboFrames(t *testing.T) {
	const jumbo = 9000
	each(t, site.AllModes, site.Options{Backends: 1}, func(_ *testing.T, r *rig) {
		nodes := []site.Node{r.Client, r.Router, r.Balancer, r.Backends[0].Node}
		if r.Mode.Tunnel() {
			nodes = append(nodes, r.Gateway)
			r.setMTU(r.Gateway.Host, site.SecondLink, jumbo)
			r.setMTU(r.Backends[0].Port.Host, "port1", jumbo) // the gateway was plugged in first
		}
		for _, node := range nodes {
			for _, end := range []lab.Port{{Host: node.Host, Name: site.FirstLink}, node.Port} {
				r.setMTU(end.Host, end.Name, jumbo)
			}
		}
		w := r.tapBalancer()
		r.start()
		flow := r.open("udp", r.echo())
		// Either side of where a packet takes one more buffer, coming in and going out.
		for _, size := range []int{1777, 1778, 1779, 2034, 2035, 3570, 3571, 4082, 4083, jumbo - r.tunnelOverhead()} {
			r.check(flow.Exchange(r.payloadForPacketSize(size)))
			w.awaitDatagram(r.payloadForPacketSize(size)) // in one piece
		}
		w.stopRecording()
		r.transfer(r.web(), megabyte)
	})
}
