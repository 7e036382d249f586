package site

import "slices"

// Mode is a service's mode, as the configuration spells it.
type Mode string

// The modes that a site can be wired for.
const (
	NAT     Mode = "nat"
	FullNAT Mode = "fullnat"
	DSR     Mode = "dsr"
	IPIP    Mode = "ipip"
	GRE     Mode = "gre"
	GUE     Mode = "gue"
)

// Lists of modes.
var (
	// Modes are those that every general test runs in. One tunnel stands for all.
	Modes       = []Mode{NAT, FullNAT, DSR, IPIP}
	TunnelModes = []Mode{IPIP, GRE, GUE}
	AllModes    = []Mode{NAT, FullNAT, DSR, IPIP, GRE, GUE}
)

// Tunnel reports whether the mode encapsulates.
func (m Mode) Tunnel() bool { return slices.Contains(TunnelModes, m) }

// Direct reports whether backends hold the VIP and reply directly to the client.
func (m Mode) Direct() bool { return m == DSR || m.Tunnel() }
