// Package backendhost implements `fwd backend`. It configures the calling thread's
// network namespace as a backend for dsr or a tunnel mode, and undoes that.
//
// A Request is planned into one setup for each VIP, which is a list of changes such as
// addresses, sysctls and tunnel devices. A journal on disk has the current setups and
// the changes that were made for them. Every operation edits the list of setups and
// then makes the host match it.
//
// Start reading at Host.Apply, in host.go.
package backendhost

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"example.com/fwd/internal/wire/packet"
)

// Mode is how packets arrive, as the balancer's configuration spells it.
type Mode string

// The modes in which a backend holds the VIP.
const (
	DSR  Mode = "dsr"
	IPIP Mode = "ipip"
	GRE  Mode = "gre"
	GUE  Mode = "gue"
)

var tunnels = map[Mode]packet.Tunnel{DSR: packet.NoTunnel, IPIP: packet.IPIP, GRE: packet.GRE, GUE: packet.GUE}

// Decap chooses what decapsulates tunnel packets.
type Decap string

// The choices. The empty one is Auto.
const (
	Auto   Decap = "auto" // Kernel if it has the drivers, or else BPF
	Kernel Decap = "kernel"
	BPF    Decap = "bpf"
)

// DefaultGUEPort is the port that IANA assigned.
const DefaultGUEPort = 6080

// Request describes the traffic that a backend should accept.
type Request struct {
	Mode       Mode
	VIPs       []netip.Addr
	Balancers  []netip.Prefix // where tunnel packets may come from
	Interfaces []string       // default: every Ethernet interface that has an address
	GUEPort    uint16         // default: DefaultGUEPort
	Decap      Decap
}

// Check reports whether the mode is one of those listed.
func (m Mode) Check() error {
	if _, ok := tunnels[m]; !ok {
		return fmt.Errorf("--mode %q is not dsr, ipip, gre or gue; a backend needs no preparing for the other modes", m)
	}
	return nil
}

// Check validates a request, without looking at the host.
func (r Request) Check() error {
	if r.Mode == "" {
		return errors.New("--mode is required: dsr, ipip, gre or gue, as in the balancer's service")
	}
	if err := r.Mode.Check(); err != nil {
		return err
	}
	switch {
	case len(r.VIPs) == 0:
		return errors.New("--vip is required: an address that the service listens on")
	case r.Decap != "" && r.Decap != Auto && r.Decap != Kernel && r.Decap != BPF:
		return fmt.Errorf("--decap %q is not auto, kernel or bpf", r.Decap)
	case r.Mode == DSR && (len(r.Balancers) > 0 || r.Decap != ""):
		return errors.New("--balancer and --decap are for tunnels, and mode dsr has none: leave them out")
	case r.Mode != GUE && r.GUEPort != 0:
		return errors.New("--gue-port is only for mode gue: leave it out")
	}
	for _, vip := range r.VIPs {
		if !vip.IsGlobalUnicast() || vip.Zone() != "" || vip.Is4In6() {
			return fmt.Errorf("--vip %s is not a routable unicast address: give one such as 192.0.2.10 or 2001:db8::10", vip)
		}
	}
	for _, prefix := range r.Balancers {
		switch addr := prefix.Addr(); {
		case prefix != prefix.Masked():
			return fmt.Errorf("--balancer %s has bits set past its length: write %s for the host or %s for the network", prefix, addr, prefix.Masked())
		case addr.Is4In6() || prefix.IsSingleIP() && !addr.IsGlobalUnicast():
			return fmt.Errorf("--balancer %s is not a routable unicast address: give the one that the balancer sends from", addr)
		}
	}
	return nil
}

// port is the tunnel's UDP port, or 0 if it has none.
func (r Request) port() uint16 {
	if r.Mode != GUE {
		return 0
	}
	return cmp.Or(r.GUEPort, DefaultGUEPort)
}

// command returns the request as a command line that selects the BPF decapsulator.
func (r Request) command() command {
	words := command{"fwd", "backend", "--mode", string(r.Mode), "--decap", string(BPF)}
	words = with(words, "--vip", r.VIPs...)
	words = with(words, "--balancer", r.Balancers...)
	words = with(words, "--interface", r.Interfaces...)
	if r.GUEPort != 0 {
		words = with(words, "--gue-port", r.GUEPort)
	}
	return words
}
