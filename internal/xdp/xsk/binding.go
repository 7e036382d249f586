package xsk

import "example.com/fwd/internal/hostnet/fib"

// Binding is the CPU and the sockets that one worker is given. It may have no sockets.
type Binding struct {
	CPU     int
	Sockets *Group
	Ports   []uint8  // the port that each socket receives from
	Egress  []Egress // by port
}

// Egress is how a worker sends on a port.
type Egress struct {
	// Sockets has the socket for each bucket of flows. On a bond, that is a socket of a
	// member in use. Where it is NoSocket, the worker sends through the kernel, on
	// Ifindex.
	Sockets [fib.Buckets]int16
	Ifindex int
}

// NoSocket means that the worker has no socket on the device.
const NoSocket = -1
