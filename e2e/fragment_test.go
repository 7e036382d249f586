package e2e

import (
	"fmt"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/wire/reassembly"
)

func fragmentsInSixOrders(w tappedRig) {
	for i, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		payload := patterned(i, 2501)
		w.expectForwarded(w.open("udp", w.echo()), payload, func(c packetSpec) [][]byte {
			c.id = uint32(200 + i)
			parts := w.threeFragments(c, payload)
			return [][]byte{parts[order[0]], parts[order[1]], parts[order[2]]}
		})
	}
}

// Here the client's and the backend's kernels do the fragmenting, and the
// fragments open the flow.
func largestDatagram(w tappedRig) {
	conn, err := w.client.Dial(w.t.Context(), "udp", w.echo())
	w.check(err)
	defer conn.Close()
	const size = 65000 // leaves room for the backend's identity
	_, err = conn.Write(patterned(1, size))
	w.check(err)
	answer := w.nextDatagram(conn)
	if len(answer) < size || string(answer[len(answer)-size:]) != string(patterned(1, size)) {
		w.t.Errorf("the echo of %d bytes differs: %d bytes, %.80q", size, len(answer), answer)
	}
}

// A backend's fragments all come to fwd, also those for a client that
// addressed the backend itself.
func directFragmentsAreRouted(w tappedRig) {
	w.check(w.open("udp", w.at(w.Backends[0].Addrs, backend.EchoPort)).Exchange(patterned(2, 4000)))
}

func overlapsAreDropped(w tappedRig) {
	flow, payload := w.open("udp", w.echo()), patterned(3, 2500)
	c := fromClient(flow)
	c.id = 300
	parts := w.threeFragments(c, payload)
	w.expectDropped("fragment_overlap", 4, func() {
		w.inject(parts[0], w.udpFragment(c, payload, 992, 2000), parts[1], parts[2])
	})
	w.expectAlive(flow) // and nothing came before its echo

	// A network may repeat a packet, which is no overlap.
	c.id++
	parts = w.threeFragments(c, payload)
	w.expectDropped("fragment_duplicate", 1, func() { w.inject(parts[0], parts[0], parts[1], parts[2]) })
	w.expectEchoed(flow, payload)
}

func incompleteFragmentsHarmNothing(w tappedRig) {
	const strays, batch = 4 * reassembly.Capacity, 256
	tcp, udp, payload := w.open("tcp", w.echo()), w.open("udp", w.echo()), patterned(4, 2500)
	stray := packetSpec{from: w.at(w.Router.Addrs, 20000), to: w.echo()}
	before := w.status().Drops["fragment_incomplete"]
	for range strays / batch {
		for range batch {
			stray.id++
			w.inject(w.udpFragment(stray, payload[:64], 8, 16))
		}
		w.expectAlive(tcp, udp)
		w.expectForwarded(udp, payload, func(c packetSpec) [][]byte {
			c.id = stray.id + 1000
			return w.threeFragments(c, payload)
		})
	}
	w.awaitStatus(fmt.Sprint("all ", strays, " strays given up"), func(s admin.Status) bool {
		return s.Drops["fragment_incomplete"] == before+strays
	})
}
