package transit

import "example.com/fwd/internal/xsk"

// Binding is one worker's CPU and sockets.
type Binding struct {
	CPU     int
	Sockets *xsk.Group
	// Ports has the port that each socket receives from. The first sockets are
	// one for each port, in order, and also send.
	Ports []uint8
}

// Probes is the way of health probes through the workers. It is safe for concurrent use.
type Probes interface {
	// Send has a worker forward an IP packet, which is addressed to a VIP, to
	// the given backend.
	Send(backend uint32, ip []byte) error
	// Receive waits for an IP packet that came for a probe port of this host.
	// It fails once the engine has stopped.
	Receive(buf []byte) (int, error)
	// Overruns is how many frames the workers have had no room for.
	Overruns() uint64
}
