package e2e

import (
	"fmt"
	"net"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
	"example.com/fwd/internal/sys/sockopt"
)

const packetsOffloaded = "packets_offloaded"

// busyEchoes is more than it takes to get a flow cached.
const busyEchoes = 20

func (r *rig) keepBusy(flow *backend.Flow) {
	r.t.Helper()
	for range busyEchoes {
		r.expectAlive(flow)
	}
}

// awaitCached uses a flow until the XDP program has forwarded some more of it.
func (r *rig) awaitCached(flow *backend.Flow) {
	r.t.Helper()
	before := r.status().Events[packetsOffloaded]
	r.awaitStatus("packets from the cache", func(s admin.Status) bool {
		r.keepBusy(flow)
		return s.Events[packetsOffloaded] > before && s.Flows.OffloadEntries > 0
	})
	r.check(flushACK(flow))
}

// awaitAllCached keeps flows busy until all of them are in the flow cache.
func (r *rig) awaitAllCached(flows ...*backend.Flow) {
	r.t.Helper()
	entries := len(flows)
	if r.Mode == site.NAT {
		entries *= 2
	}
	r.awaitStatus("cached flows", func(s admin.Status) bool {
		for range 8 {
			r.expectAlive(flows...)
		}
		return s.Flows.OffloadEntries >= entries
	})
	for _, flow := range flows {
		r.check(flushACK(flow))
	}
}

func workerFrames(status admin.Status) (frames uint64) {
	for _, worker := range status.Workers {
		frames += worker.ReceivedFrames
	}
	return frames
}

// awaitNoWorkerSees repeats some traffic until the XDP program has dealt with all of it.
func (r *rig) awaitNoWorkerSees(traffic func()) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		before := workerFrames(r.status())
		traffic()
		if seen := workerFrames(r.status()) - before; seen > 0 {
			return fmt.Errorf("the workers saw %d frames", seen)
		}
		return nil
	})
}

// flushACK sends the ACK that a TCP client may be delaying. A balancer that sees
// no replies takes the sequence number for its resets from the client's ACKs, so
// without this one it would use a stale number.
func flushACK(f *backend.Flow) error {
	if _, isTCP := f.Conn.(*net.TCPConn); !isTCP {
		return nil
	}
	return sockopt.Set(f.Conn, unix.IPPROTO_TCP, unix.TCP_QUICKACK, 1)
}
