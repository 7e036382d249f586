// Package config reads and validates the configuration file. A Config that
// Load returns is complete: every default is filled in.
package config

import (
	"net/netip"
	"regexp"
	"time"

	"example.com/fwd/internal/policy/acl"
	"example.com/fwd/internal/policy/balance"
	"example.com/fwd/internal/wire/quiclb"
)

// Position is where a value stands in the file.
type Position struct {
	File string
	Line int
}

// Config is one whole configuration.
type Config struct {
	Dataplane Dataplane
	Admin     Admin
	Access    acl.Config
	StateDir  string
	Fleet     *Fleet    // nil: the node is alone
	BGP       *BGP      // nil: nothing is announced
	Etcd      *Etcd     // nil: the file has the pools and services
	Pools     []Pool    // sorted by name
	Services  []Service // sorted by name
}

// Admin says where a running instance takes commands.
type Admin struct {
	Socket string
	Listen netip.AddrPort // invalid: no TCP listener
}

// XDPMode is how the steering program attaches to an interface.
type XDPMode string

// The values of dataplane.xdp_mode.
const (
	XDPAuto    XDPMode = "auto"
	XDPNative  XDPMode = "native"
	XDPCopy    XDPMode = "copy" // native, without zero-copy
	XDPGeneric XDPMode = "generic"
)

// Dataplane configures the packet workers.
type Dataplane struct {
	Interfaces      []string
	CPUs            []int // empty: chosen for the receive queues
	XDPMode         XDPMode
	Offload         bool
	BusyPoll        bool
	MaxFlows        int
	SNAT            []netip.Addr
	ManageAddresses bool
	NeighborRefresh time.Duration
	Timeouts        Timeouts
}

// Timeouts are how long a flow may stay silent in each state.
type Timeouts struct {
	HalfOpen    time.Duration
	Established time.Duration
	Closing     time.Duration
	UDP         time.Duration
}

// Protocol is a transport protocol.
type Protocol string

// The values of a service's protocol.
const (
	TCP Protocol = "tcp"
	UDP Protocol = "udp"
)

// Mode is how a service's packets reach a backend.
type Mode string

// The values of a service's mode.
const (
	ModeNAT     Mode = "nat"
	ModeFullNAT Mode = "fullnat"
	ModeDSR     Mode = "dsr"
	ModeIPIP    Mode = "ipip"
	ModeGRE     Mode = "gre"
	ModeGUE     Mode = "gue"
)

// Translates reports whether replies come back through the balancer.
func (m Mode) Translates() bool { return m == ModeNAT || m == ModeFullNAT }

// Tunnels reports whether packets reach a backend, of either family, inside others.
func (m Mode) Tunnels() bool { return m == ModeIPIP || m == ModeGRE || m == ModeGUE }

// SYNProxy is when fwd shakes hands with a client before it involves a backend.
type SYNProxy string

// The values of syn_proxy.
const (
	SYNProxyAuto SYNProxy = "auto"
	SYNProxyOn   SYNProxy = "on"
	SYNProxyOff  SYNProxy = "off"
)

// Service joins listen addresses to a pool.
type Service struct {
	Name        string
	At          Position
	Listen      []Listen
	Protocol    Protocol
	Mode        Mode
	Pool        string
	IdleTimeout time.Duration // dataplane.timeouts.established or .udp unless set

	GUEPort       uint16 // 0 unless the mode is gue
	MaxMSS        uint16 // 0: no clamping
	ProxyProtocol bool
	SYNProxy      SYNProxy        // empty unless the service is TCP in a NAT mode
	QUIC          *quiclb.Decoder // nil: no routing by connection ID

	HTTP *HTTPService // nil unless the mode is http
}

// Listen is one address of a service, with an inclusive range of ports.
type Listen struct {
	Addr      netip.Addr
	FirstPort uint16
	LastPort  uint16
}

// Pool is a set of backends and the rules for choosing among them.
type Pool struct {
	Name            string
	At              Position
	Policy          balance.Policy
	TableSize       int // Maglev slots; 0 derives it from the number of backends
	Backends        []Backend
	Health          *Health              // nil: no active checks
	Passive         *Passive             // nil: switched off
	Persistence     *balance.Persistence // nil: none
	DrainTimeout    time.Duration
	SlowStart       time.Duration // 0: none
	PanicThreshold  int           // percent; 0: never fail open
	ResolveInterval time.Duration
	Tunnels         *TunnelUse // nil: no tunnel leads to the pool
	HTTP            *HTTPPool  // nil: no http service uses the pool
}

// TunnelUse says which listeners share a pool with tunnels. Tunnels choose
// among all its backends, and these among those of their own family.
type TunnelUse struct {
	WithIPv4, WithIPv6 bool
}

// Backend is one entry of a pool: an address, or a DNS name for several.
type Backend struct {
	Name           string // as written, without surrounding spaces
	At             Position
	Addr           netip.Addr // invalid when Host is set
	Host           string
	Port           uint16 // 0: the port that the client asked for
	Weight         int
	Backup         bool
	MaxConnections int             // 0: no limit
	ServerID       quiclb.ServerID // empty unless a service routes by connection ID
}

// HealthType is a kind of active check.
type HealthType string

// The values of health.type.
const (
	HealthTCP   HealthType = "tcp"
	HealthHTTP  HealthType = "http"
	HealthHTTPS HealthType = "https"
	HealthGRPC  HealthType = "grpc"
	HealthUDP   HealthType = "udp"
	HealthDNS   HealthType = "dns"
	HealthPath  HealthType = "path"
)

// Health is a pool's active check.
type Health struct {
	Type HealthType
	// Port overrides the backend's port. ServicePort serves when neither is set.
	Port        uint16
	ServicePort uint16
	Interval    time.Duration
	Jitter      time.Duration
	Timeout     time.Duration
	Rise        int
	Fall        int

	// all but path
	ProxyProtocol bool

	// http and https
	Path         string
	Host         string
	ExpectStatus []StatusRange
	ExpectBody   *regexp.Regexp

	// https, and grpc over TLS
	TLS        bool
	SNI        string
	CA         []byte // PEM; empty: the system's roots
	SkipVerify bool

	// grpc
	Service string

	// udp, and path for a UDP service
	Send   []byte
	Expect []byte // a reply must contain it; empty: any reply

	// dns
	Query     string
	QueryType string // upper case, such as "A"
}

// StatusRange is an inclusive range of HTTP status codes.
type StatusRange struct {
	First, Last int
}

// Passive configures ejection on the evidence of clients' own connections.
type Passive struct {
	Failures          int // in a row
	EjectionTime      time.Duration
	MaxEjectionTime   time.Duration
	MaxEjectedPercent int
}
