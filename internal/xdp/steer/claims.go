package steer

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Role is what an address and port are claimed as. steer.c has the same list.
type Role uint8

const (
	// Listener takes every packet to the address and port.
	Listener Role = iota
	// NATBackend takes packets from them, unless addressed to this host.
	NATBackend
	// FullNATBackend takes packets from them to an address claimed as SNAT.
	FullNATBackend
	// SNAT marks the source addresses and ports of fullnat.
	SNAT
	// Probe takes packets to them from a Listener or a NATBackend.
	Probe
	local
	endpoint
)

// MaxClaims is the most entries that a family's map holds. An entry is an
// address, a protocol and a block of 256 ports.
const MaxClaims = 1 << 20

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

// Claims is the set of traffic that is ours.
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

// AddLocal names one of the host's own addresses.
func (c Claims) AddLocal(addr netip.Addr) { c.set(local, claimKey{addr, noPortBlock, 0}, portBits{1}) }

// AddEndpoint takes the "too big" errors about packets from the host to the
// far end of a tunnel.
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

// Extend takes the traffic of claims as well as what is taken already.
func (s *Steering) Extend(claims Claims) error {
	for key, claim := range claims {
		held := s.installed[key]
		for role := range claim.Ports {
			for i := range claim.Ports[role] {
				claim.Ports[role][i] |= held.Ports[role][i]
			}
		}
		if err := s.put(key, claim); err != nil {
			return err
		}
	}
	return nil
}

// Set takes the traffic of claims and no other. What both the old and the new
// claims cover is never let go in between.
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
