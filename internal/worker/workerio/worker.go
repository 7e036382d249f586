package workerio

import (
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/xdp/xsk"
)

// Binding is one worker's CPU and sockets, of which it may have none.
type Binding struct {
	CPU     int
	Sockets *xsk.Group
	Ports   []uint8  // the port that each socket receives from
	Egress  []Egress // by port
}

// Egress is how a worker sends on a port.
type Egress struct {
	// Sockets has the socket for each bucket of flows: on a bond, that of a
	// member in use. Where it is NoSocket, the kernel sends on Ifindex.
	Sockets [fib.Buckets]int16
	Ifindex int
}

// NoSocket stands for the socket that a worker lacks.
const NoSocket = -1

// Probes is the way of health probes through the workers. It is safe for concurrent use.
type Probes interface {
	// Send has a worker forward an IP packet, which is addressed to a VIP, to
	// the given backend.
	Send(backend uint32, ip []byte) error
	// Receive waits for an IP packet that came for a probe port of this host.
	// It fails once the engine has stopped.
	Receive(buf []byte) (int, error)
	// Stalled reports whether a probe or its answer may be waiting for a worker.
	Stalled() bool
}
