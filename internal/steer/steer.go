// Package steer loads the XDP program that sends our traffic to the AF_XDP
// sockets and leaves all else to the kernel.
package steer

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

//go:generate go tool bpf2go -target bpfel -cflags "-O2 -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu" steer steer.c

// Steering holds the claims, which all interfaces share. It is not safe for
// concurrent use.
type Steering struct {
	spec             *ebpf.CollectionSpec
	claims4, claims6 *ebpf.Map
	installed        Claims
	shortcuts        shortcuts
	cache            *cache // nil without one
}

// New creates the maps, with nothing claimed.
func New() (*Steering, error) {
	_ = rlimit.RemoveMemlock() // needless since Linux 5.11; if it mattered, the next step says so
	spec, err := loadSteer()
	if err != nil {
		return nil, fmt.Errorf("read the steering program: %w", err)
	}
	s := &Steering{spec: spec, installed: Claims{}}
	if s.claims4, err = ebpf.NewMap(spec.Maps["claims4"]); err == nil {
		s.claims6, err = ebpf.NewMap(spec.Maps["claims6"])
	}
	if err == nil {
		s.shortcuts.array, err = ebpf.NewMap(spec.Maps["shortcuts"])
	}
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("create the steering maps: %w", err)
	}
	return s, nil
}

// Close releases the maps.
func (s *Steering) Close() {
	_ = s.claims4.Close()
	_ = s.claims6.Close()
	_ = s.shortcuts.array.Close()
	if s.cache != nil {
		s.cache.close()
	}
}

// Program is the steering program of one port.
type Program struct {
	objects objects
	id      uint32
}

type objects struct {
	Steer    *ebpf.Program  `ebpf:"steer"`
	Sockets  *ebpf.Map      `ebpf:"sockets"`
	Tagged   *ebpf.Map      `ebpf:"tagged"`
	Mac      *ebpf.Variable `ebpf:"mac"`
	Unserved *ebpf.Variable `ebpf:"unserved"`
}

// Load makes a program for a device with this many receive queues. It must
// be a multiBuffer one if a frame of the interface's MTU may span pages.
func (s *Steering) Load(ifindex, queues int, multiBuffer bool) (*Program, error) {
	spec := s.spec.Copy()
	shared := map[string]*ebpf.Map{"claims4": s.claims4, "claims6": s.claims6, "shortcuts": s.shortcuts.array}
	if s.cache != nil {
		if err := s.cache.addTo(spec, shared, ifindex); err != nil {
			return nil, fmt.Errorf("set up the flow cache: %w", err)
		}
	}
	spec.Maps["sockets"].MaxEntries = uint32(queues)
	if multiBuffer {
		spec.Programs["steer"].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	p := &Program{}
	if err := spec.LoadAndAssign(&p.objects, &ebpf.CollectionOptions{MapReplacements: shared}); err != nil {
		return nil, fmt.Errorf("load the steering program: %w", err)
	}
	info, err := p.objects.Steer.Info()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("identify the steering program: %w", err), p.Close())
	}
	id, _ := info.ID() // known since Linux 4.13
	p.id = uint32(id)
	return p, nil
}

// FD is the program's descriptor, with which to attach it.
func (p *Program) FD() int { return p.objects.Steer.FD() }

// ID is the number by which the kernel lists the program.
func (p *Program) ID() uint32 { return p.id }

// Serve sends a queue's frames to an AF_XDP socket.
func (p *Program) Serve(queue, socket int) error {
	if err := p.objects.Sockets.Put(uint32(queue), uint32(socket)); err != nil {
		return fmt.Errorf("register the socket of queue %d: %w", queue, err)
	}
	return nil
}

// SetMAC has the program look at a VLAN's frames to this address, and at no
// others of that VLAN. VLAN 0 is frames with no tag, or only a priority in it.
func (p *Program) SetMAC(vlan uint16, mac [6]byte) error {
	var word [8]byte
	copy(word[:], mac[:])
	station := binary.LittleEndian.Uint64(word[:])
	err := p.objects.Tagged.Put(uint32(vlan), ^station)
	if err == nil && vlan == 0 {
		err = p.objects.Mac.Set(station)
	}
	if err != nil {
		return fmt.Errorf("set the steering program's MAC: %w", err)
	}
	return nil
}

// Unserved is how many of our frames arrived on a queue that has no socket.
func (p *Program) Unserved() uint64 {
	var count uint64
	_ = p.objects.Unserved.Get(&count) // reads our own open map
	return count
}

// Close lets go of the program, which lives on while it is attached.
func (p *Program) Close() error {
	return errors.Join(p.objects.Steer.Close(), p.objects.Sockets.Close(), p.objects.Tagged.Close())
}
