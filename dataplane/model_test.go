package dataplane_test

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/lab/frames"
	"example.com/fwd/internal/lab/simulate"
	"example.com/fwd/internal/wire/packet"
)

var modelSeeds = flag.Uint64("model-seeds", 4, "how many seeds the TCP model tries in each mode")

// lossyNetwork is one client port, two backends that take turns, and a bad network on
// either side of the balancer.
//
//	client ~~~ balancer ~~~ backend, spare
type lossyNetwork struct {
	*rig
	random *rand.Rand
	client *endpoint
	served []served
	clock  uint32 // of initial sequence numbers

	faulty   bool
	underWay []func()
	// echoes are deliveries that may happen again at any later time.
	echoes []func()
	story  []string
}

// served is a connection on a backend.
type served struct {
	*endpoint
	host [6]byte
}

const requestSize, responseSize = 250, 350

func (w *lossyNetwork) post(deliver func()) {
	if w.faulty && w.random.IntN(8) == 0 {
		return
	}
	w.underWay = append(w.underWay, deliver)
	if w.faulty && w.random.IntN(8) == 0 {
		w.underWay = append(w.underWay, deliver)
	}
	if w.random.IntN(8) == 0 {
		w.echoes = append(w.echoes, deliver)
	}
}

func parsed(ip []byte) *packet.Packet {
	p := &packet.Packet{Buf: ip}
	p.ParseIP(0, len(ip))
	return p
}

func (w *lossyNetwork) note(where string, s *packet.Packet) {
	h := s.TCP()
	w.story = append(w.story, fmt.Sprintf("%-8s %s flags %#02x seq %d ack %d size %d", where, s.Tuple, h.Flags(), h.Seq(), h.Ack(), len(s.Payload())))
}

func (w *lossyNetwork) fatalf(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("%s, after\n%s", fmt.Sprintf(format, args...), strings.Join(w.story[max(len(w.story)-200, 0):], "\n"))
}

func (w *lossyNetwork) toBalancer(port uint8, s frames.Segment) {
	w.post(func() {
		w.note("balancer", parsed(s.IP()))
		w.route(w.feed(port, s.IP()))
	})
}

func (w *lossyNetwork) route(all []simulate.Sent) {
	for _, sent := range all {
		switch frame := bytes.Clone(sent.Bytes); sent.Egress {
		case back:
			w.post(func() { w.atBackend([6]byte(frame), parsed(frames.StripEthernet(frame))) })
		case front:
			w.post(func() { w.atClient(parsed(frames.StripEthernet(frame))) })
		} // what is handed back, the host's firewall drops
	}
}

func (w *lossyNetwork) fromClient(s frames.Segment) { w.toBalancer(front, s) }

func (w *lossyNetwork) fromBackend(s frames.Segment) {
	if w.translates() {
		w.toBalancer(back, s)
	} else {
		w.post(func() { w.atClient(parsed(s.IP())) })
	}
}

func (w *lossyNetwork) atClient(s *packet.Packet) {
	w.note("client", s)
	if w.client.state == gone {
		refuseSegment(s, w.fromClient)
	} else {
		w.client.receive(s)
	}
}

func (w *lossyNetwork) atBackend(host [6]byte, s *packet.Packet) {
	w.note(fmt.Sprintf("back %x", host[5]), s)
	w.served = slices.DeleteFunc(w.served, func(e served) bool { return e.state == gone })
	switch at := slices.IndexFunc(w.served, func(e served) bool { return e.host == host && e.remote == s.Source() }); {
	case at >= 0:
		w.served[at].receive(s)
	case s.TCP().IsInitialSYN():
		e := w.newEndpoint(s.Destination(), s.Source(), responseSize, w.fromBackend)
		e.state, e.expected = synReceived, s.TCP().Seq()+1
		w.served = append(w.served, served{e, host})
		e.tick()
	default:
		refuseSegment(s, w.fromBackend)
	}
}

func (w *lossyNetwork) newEndpoint(local, remote netip.AddrPort, size uint32, send func(frames.Segment)) *endpoint {
	w.clock += 1 << (17 + w.random.IntN(10)) // from milliseconds to seconds
	first := w.clock + uint32(local.Port())<<20
	return &endpoint{local: local, remote: remote, first: first, unacked: first + 1, written: first + 1 + size, send: send}
}

// until lets timers run and packets arrive, until a condition is met.
func (w *lossyNetwork) until(what string, met func() bool) {
	w.t.Helper()
	for round := 0; !met(); round++ {
		if round == 500 {
			w.fatalf("it never came about that %s", what)
		}
		w.route(w.Advance(20 * time.Millisecond))
		w.client.tick()
		for _, e := range w.served {
			e.tick()
		}
		if w.faulty && len(w.echoes) > 0 {
			w.underWay = append(w.underWay, oneOf(w.random, w.echoes...))
		}
		for steps := 0; len(w.underWay) > 0 && steps < 200; steps++ {
			at := 0
			if w.faulty {
				at = w.random.IntN(min(len(w.underWay), 4))
			}
			deliver := w.underWay[at]
			w.underWay = slices.Delete(w.underWay, at, at+1)
			deliver()
		}
	}
}

// peer is the backend's end of the client's connection, or nil.
func (w *lossyNetwork) peer() *endpoint {
	for _, e := range w.served {
		if e.state == connected && e.expected-w.client.first-1 <= w.client.end()-w.client.first-1 {
			return e.endpoint
		}
	}
	return nil
}

// connect tries until a connection has reached a backend. A handshake may
// fail, since segments of earlier connections are about.
func (w *lossyNetwork) connect() (server *endpoint, tries int) {
	for ; server == nil; tries++ {
		if tries == 5 {
			w.fatalf("the port is of no use")
		}
		w.client = w.newEndpoint(netip.AddrPortFrom(w.rig.client, 700), netip.AddrPortFrom(w.vip, 80), requestSize, w.fromClient)
		giveUp := w.Now + 2*time.Second
		w.until("the client gave up", func() bool { return w.client.received > 0 || w.client.state == gone || w.Now > giveUp })
		if w.client.state != gone && w.client.received > 0 {
			server = w.peer()
		}
	}
	return server, tries
}

func (w *lossyNetwork) exchange(server *endpoint) {
	w.t.Helper()
	w.until("all data arrived", func() bool {
		if w.client.state != connected || server.state != connected {
			w.fatalf("an open connection was reset")
		}
		return w.client.unacked == w.client.end() && server.unacked == server.end() && (w.faulty || len(w.underWay) == 0)
	})
}

// expectTracked compares the flow with its ends, after a calm exchange.
func (w *lossyNetwork) expectTracked(server *endpoint) {
	w.t.Helper()
	w.faulty = false
	for range 2 {
		w.client.written++
		server.written++
		w.exchange(server)
	}
	w.faulty = true
	records := w.Pipeline.Records()
	if len(records) != 1 || records[0].State != conntrack.Established {
		w.fatalf("the table has %+v", records)
	}
	sides := records[0].Sides
	atClient := sides[conntrack.FromClient].Ack
	if w.translates() {
		atClient = sides[conntrack.FromBackend].Next
	}
	if sides[conntrack.FromClient].Next != server.expected || atClient != server.written {
		w.fatalf("the ends are tracked at %+v, want %d and %d", sides, server.expected, server.written)
	}
}

func (w *lossyNetwork) finish(server *endpoint) {
	w.t.Helper()
	switch w.random.IntN(6) {
	case 0: // both hosts crash
		w.client.state, server.state = gone, gone
	case 1:
		w.client.state = gone
	case 2:
		w.client.emit(rst, w.client.written, 0)
		w.client.state = gone
	case 3:
		if !w.translates() { // the connection would go on by its hash
			w.client.state = gone
			break
		}
		w.client.written += requestSize
		server.written += responseSize
		w.route(w.Advance(time.Hour))
		w.until("both ends knew that the flow was gone", func() bool { return w.client.state == gone && server.state == gone })
	default:
		first, second := w.client, server
		if w.random.IntN(2) == 0 {
			first, second = second, first
		}
		first.closed = true
		second.written += responseSize
		w.exchange(server)
		second.closed = true
		w.until("each end had the other's FIN", func() bool { return first.peerClosed && second.peerClosed })
		w.client.state = gone
	}
}

func TestTrackingAgreesWithTheEndsOnABadNetwork(t *testing.T) {
	const connections = 25
	both := synProxied("fullnat")[0].withKeys("proxy_protocol: true")
	each(t, slices.Concat(setups("nat", "fullnat", "dsr"), synProxied("nat")[:1], proxied()[:1], []setup{both}), func(t *testing.T, s setup) {
		for seed := range *modelSeeds {
			w := lossyNetwork{rig: s.startInTurn(t), random: rand.New(rand.NewPCG(seed, uint64(s.headerSize))), faulty: true}
			w.clock = w.random.Uint32()
			allTries, opened := 0, uint64(0)
			for range connections {
				server, tries := w.connect()
				w.exchange(server)
				w.expectTracked(server)
				allTries += tries
				if w.Backend(0).Flows+w.Backend(1).Flows == opened {
					w.fatalf("a connection inherited the flow of the one before")
				}
				opened = w.Backend(0).Flows + w.Backend(1).Flows
				w.finish(server)
				if !s.translates() { // without replies in sight, an old FIN or reset passes for a new one
					w.echoes, w.underWay = nil, nil
				}
			}
			if allTries > connections*3/2 {
				t.Errorf("seed %d: %d connections took %d tries", seed, connections, allTries)
			}
			expectNothingLeft(w.rig)
		}
	})
}
