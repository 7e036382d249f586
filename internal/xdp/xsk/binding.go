package xsk

import "example.com/fwd/internal/hostnet/fib"

// Binding is one worker's CPU and sockets, of which it may have none.
type Binding struct {
	CPU     int
	Sockets *Group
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
