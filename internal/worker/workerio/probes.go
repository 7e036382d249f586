package workerio

// Probes sends health probes through the workers. It is safe for concurrent use.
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
