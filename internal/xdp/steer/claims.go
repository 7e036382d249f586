package steer

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Role is the reason for which an address and port are claimed. It decides which
// packets go to the workers. steer.c has the same list.
type Role uint8

const (
	// Listener claims every packet to the address and port.
	Listener Role = iota
	// NATBackend claims the packets from the address and port, except those addressed to
	// this host.
	NATBackend
	// FullNATBackend claims the packets from the address and port to an SNAT address and
	// port.
	FullNATBackend
	// SNAT marks the source addresses and ports of fullnat.
	SNAT
	// Probe claims the packets to the address and port from a Listener or a NATBackend.
	Probe
	local    // see AddLocal
	endpoint // see AddEndpoint
)

// MaxClaims is the most entries that a family's map holds. An entry is an
// address, a protocol and a block of 256 ports.
const MaxClaims = 1 << 20

// noPortBlock is the block for packets without ports, such as fragments. It follows
// the 256 real blocks.
const noPortBlock = 256

type claimKey struct {
	addr  netip.Addr
	block uint16
	proto uint16
}

type portBits = [32]byte

// Ports is a set of ports, by blocks of 256.
type Ports map[uint16]portBits

// Add puts the ports from first to last in the set.
func (p Ports) Add(first, last uint16) Ports {
	for block := first >> 8; block <= last>>8; block++ {
		bits := p[block]
		for port := max(first, block<<8) & 0xff; port <= min(last, block<<8|0xff)&0xff; port++ {
			bits[port/8] |= 1 << (port % 8)
		}
		p[block] = bits
	}
	return p
}

// Claims describes the traffic that goes to the workers instead of the kernel.
type Claims map[claimKey]steerClaim

// Add claims ports of an address, and with them its fragments.
func (c Claims) Add(role Role, proto uint8, addr netip.Addr, ports Ports) {
	for block, bits := range ports {
		c.set(role, claimKey{addr, block, uint16(proto)}, bits)
	}
	if role == Probe {
		return
	}
	c.set(role, claimKey{addr, noPortBlock, uint16(proto)}, portBits{1})
	if addr.Is6() { // options behind a fragment header hide the protocol
		c.set(role, claimKey{addr, noPortBlock, unix.IPPROTO_DSTOPTS}, portBits{1})
	}
}

// AddLocal marks one of the host's own addresses.
func (c Claims) AddLocal(addr netip.Addr) { c.set(local, claimKey{addr, noPortBlock, 0}, portBits{1}) }

// AddEndpoint claims the ICMP "too big" errors about packets from the host to a
// tunnel's remote endpoint.
func (c Claims) AddEndpoint(addr netip.Addr) {
	c.set(endpoint, claimKey{addr, noPortBlock, 0}, portBits{1})
}

func (c Claims) set(role Role, key claimKey, bits portBits) {
	claim := c[key]
	for i, b := range bits {
		claim.Ports[role][i] |= b
	}
	c[key] = claim
}

// Extend adds claims to those that are installed.
func (s *Steering) Extend(claims Claims) error {
	for key, claim := range claims {
		installed := s.installed[key]
		for role := range claim.Ports {
			for i := range claim.Ports[role] {
				claim.Ports[role][i] |= installed.Ports[role][i]
			}
		}
		if err := s.put(key, claim); err != nil {
			return err
		}
	}
	return nil
}

// Set replaces the installed claims. Traffic that both the old and the new claims
// cover is steered without interruption.
func (s *Steering) Set(claims Claims) error {
	if err := s.shortcuts.set(claims); err != nil {
		return err
	}
	for key := range s.installed {
		if _, keep := claims[key]; keep {
			continue
		}
		if err := s.write(key, nil); err != nil {
			return fmt.Errorf("stop steering %s: %w", key.addr, err)
		}
		delete(s.installed, key)
	}
	for key, claim := range claims {
		if err := s.put(key, claim); err != nil {
			return err
		}
	}
	return nil
}

func (s *Steering) put(key claimKey, claim steerClaim) error {
	if s.installed[key] == claim {
		return nil
	}
	if err := s.write(key, &claim); err != nil {
		return fmt.Errorf("steer %s: %w", key.addr, err)
	}
	s.installed[key] = claim
	return nil
}

// write stores a claim, or deletes the entry if it is nil.
func (s *Steering) write(key claimKey, claim *steerClaim) error {
	m, mapKey := s.shared["claims6"], any(&steerKey6{Addr: key.addr.As16(), Block: key.block, Proto: key.proto})
	if key.addr.Is4() {
		m, mapKey = s.shared["claims4"], &steerKey4{Addr: key.addr.As4(), Block: key.block, Proto: key.proto}
	}
	if claim != nil {
		return m.Put(mapKey, claim)
	}
	if err := m.Delete(mapKey); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}
