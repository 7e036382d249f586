// Package snapshot is what the control plane tells the packet workers: plain
// data that nobody changes once it is published.
package snapshot

import (
	"time"

	"example.com/fwd/conntrack"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/wire/quiclb"
	"example.com/fwd/internal/worker/natport"
)

// The bounds of the IDs that flows carry.
const (
	MaxListeners = 1 << 16
	MaxBackends  = 1 << 18
)

// Source ports: fullnat allocates from the first range, and probes use the second.
const (
	FirstSNATPort  = 1024
	FirstProbePort = 0xff00
)

// Snapshot is one consistent state of services, backends and routes.
type Snapshot struct {
	Routes    *fib.Table
	Addresses *Addresses
	// Listeners and Backends are indexed by ID. They have every ID that a flow
	// in the table names, also when it has left the configuration.
	Listeners []*Listener
	Backends  []Backend
	// HalfOpenTimeout bounds how far off the deadline of an unanswered SYN is.
	HalfOpenTimeout time.Duration
	// Ending is set if any listener or backend has ended, so that a sweep must
	// look at every flow.
	Ending bool
	// ACL is nil unless some listener has a Gate.
	ACL *ACLGeneration
	// AffinityTables changes when a backend gets another table of persistence, in which its open
	// flows must then be held.
	AffinityTables uint32
}

// Mode is how a packet reaches its backend.
type Mode uint8

// The modes.
const (
	NAT Mode = iota
	FullNAT
	DSR
	Tunnel
)

// IsNAT reports whether replies come back through the balancer.
func (m Mode) IsNAT() bool { return m <= FullNAT }

// SYNProxy is when a listener answers SYNs itself.
type SYNProxy uint8

// All but the TCP listeners of the NAT modes have Never.
const (
	Never SYNProxy = iota
	Auto
	Always
)

// Listener is one address and port range of a service.
type Listener struct {
	ID            uint16
	Mode          Mode
	Tunnel        packet.Tunnel
	GUEPort       uint16
	MaxMSS        uint16 // 0: leave it
	ProxyProtocol bool   // send a PROXY protocol header
	SYNProxy      SYNProxy
	// Ended is set if the listener's flows are to be reset.
	Ended bool
	// Picker is nil once the listener has left the configuration.
	Picker   *balance.Picker
	Gate     *acl.Gate // nil unless it has rules or limits
	Timeouts conntrack.Timeouts
	TCPCaps  *BackendTCPCaps
	QUIC     *QUIC // nil unless it routes by connection ID
	// BackendMTU is the lowest MTU towards a backend that gets new flows, for the SYN proxy.
	BackendMTU uint16

	// Untracked is set if a connection gets a flow only in a slot of History that has moved.
	Untracked bool
	// History is nil unless the listener is Untracked, or has been and some connections may remain.
	History *balance.History
	// Replaces are the listeners that have left the configuration, had some of these ports, and have a History.
	Replaces []*Listener
	// Epoch changes with the Gate, and with the routes if there is a SYN proxy.
	Epoch uint32

	addr  packet.Addr
	ports span
}

// QUIC finds the backends that a connection ID names. None of them has ended.
type QUIC struct {
	Decoder *quiclb.Decoder
	Servers quiclb.Directory
}

// ForwardingMode packs a listener's mode, tunnel and use of the PROXY protocol. Two
// nodes can carry the same flow only if theirs are equal. It is a wire format.
type ForwardingMode uint8

// ForwardingMode is how the listener's packets reach a backend.
func (l *Listener) ForwardingMode() ForwardingMode {
	mode := ForwardingMode(l.Mode) | ForwardingMode(l.Tunnel)<<4
	if l.ProxyProtocol {
		mode |= 1 << 7
	}
	return mode
}

// Endpoint returns the listener's address, protocol and ports.
func (l *Listener) Endpoint() (addr packet.Addr, proto uint8, first, last uint16) {
	return l.addr, uint8(l.ports.first >> 16), uint16(l.ports.first), uint16(l.ports.last)
}

// Covers reports whether a tuple is to the listener's address and ports.
func (l *Listener) Covers(t *packet.Tuple) bool {
	port := portKey(t.Proto, t.DstPort)
	return t.Dst == l.addr && l.ports.first <= port && port <= l.ports.last
}

// BackendState says which of a backend's flows are kept.
type BackendState uint8

const (
	// Serving backends get new flows.
	Serving BackendState = iota
	// Draining backends keep their flows.
	Draining
	// Failing backends keep their TCP flows only.
	Failing
	// Ended backends have their flows reset.
	Ended
)

// Backend is one member of a pool.
type Backend struct {
	Addr      packet.Addr
	Hop       fib.Hop
	Adjacency Adjacency // Hop again, ready for the fast path
	Port      uint16    // 0: the port that the client asked for
	State     BackendState
	OnLink    bool
	// Watched copies Load.Watched, to save a worker a cache miss.
	Watched bool
	// Multipath is set if Hop is one of several, among which each flow chooses.
	Multipath bool
	Load      *balance.Load
	// Home is nil unless its pool has persistence.
	Home *balance.Home
	// SNAT has fullnat's source addresses, for both protocols.
	SNAT []SNATSource
	// Endpoint is set if a tunnel leads to the backend.
	Endpoint *TunnelEndpoint
}

// SNATSource is the ports of one SNAT address towards one backend.
type SNATSource struct {
	Addr  packet.Addr
	Proto uint8
	Ports *natport.Allocator
	// Reserved is nil once the address has left the configuration; its ports
	// are then only given back.
	Reserved *natport.Set
}
