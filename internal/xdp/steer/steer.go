// Package steer loads the XDP program that redirects the balancer's traffic to the
// AF_XDP sockets and passes everything else to the kernel. The control plane describes
// that traffic as Claims.
//
// Start reading at steer.c, the program itself. It includes offload
// (offload.h), a tc program for frames that bypass XDP (guard.h), and counters of
// failed transmits (tracepoints.h).
package steer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

//go:generate go tool bpf2go -target bpfel -cflags "-O2 -mcpu=v3 -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu" steer steer.c

// Steering holds the BPF maps that the programs of all devices share. One goroutine
// may change the claims while another loads programs.
type Steering struct {
	spec      *ebpf.CollectionSpec
	shared    map[string]*ebpf.Map
	installed Claims
	shortcuts shortcuts

	cacheMemory map[string][]byte // nil unless AddCache was called

	guard       *ebpf.Program // nil until it is needed
	tracepoints []link.Link
}

// New creates the maps, with nothing claimed.
func New() (*Steering, error) {
	_ = rlimit.RemoveMemlock() // unnecessary since Linux 5.11; before that, creating the maps reports the failure
	spec, err := loadSteer()
	if err != nil {
		return nil, fmt.Errorf("read the steering program: %w", err)
	}
	s := &Steering{spec: spec, shared: map[string]*ebpf.Map{}, installed: Claims{}}
	for _, name := range []string{"claims4", "claims6", "shortcuts", "losses", "devices"} {
		s.shared[name], err = ebpf.NewMap(spec.Maps[name])
		if err != nil {
			s.Close()
			return nil, fmt.Errorf("create the steering maps: %w", err)
		}
	}
	s.shortcuts.array = s.shared["shortcuts"]
	return s, nil
}

func (s *Steering) options() *ebpf.CollectionOptions {
	return &ebpf.CollectionOptions{MapReplacements: s.shared}
}

// Close releases the maps.
func (s *Steering) Close() {
	for _, tracepoint := range s.tracepoints {
		_ = tracepoint.Close()
	}
	_ = s.guard.Close()
	for _, memory := range s.cacheMemory {
		_ = unix.Munmap(memory[:cap(memory)]) // fails only for one that was never mapped
	}
	for _, m := range s.shared {
		_ = m.Close()
	}
}

// Program is the steering program of one device.
type Program struct {
	objects     objects
	id, ifindex uint32
	devices     *ebpf.Map
	macs        map[uint16][6]byte
}

type objects struct {
	Steer   *ebpf.Program  `ebpf:"steer"`
	Sockets *ebpf.Map      `ebpf:"sockets"`
	Tagged  *ebpf.Map      `ebpf:"tagged"`
	Mac     *ebpf.Variable `ebpf:"mac"`
	Standby *ebpf.Variable `ebpf:"standby"`
}

// Load loads a program for a device with at most this many receive queues. A
// multiBuffer program may give the sockets a packet in several frames. Drivers accept
// a large MTU only with such a program.
func (s *Steering) Load(ifindex, queues int, multiBuffer bool) (*Program, error) {
	spec := s.spec.Copy()
	if s.cacheMemory != nil {
		spec.Programs["steer"] = spec.Programs["steer_cached"]
	}
	spec.Maps["sockets"].MaxEntries = uint32(queues)
	if multiBuffer {
		spec.Programs["steer"].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	p := &Program{ifindex: uint32(ifindex), devices: s.shared["devices"]}
	err := spec.Variables["own_ifindex"].Set(p.ifindex)
	if err == nil {
		err = spec.LoadAndAssign(&p.objects, s.options())
	}
	if err != nil {
		return nil, fmt.Errorf("load the steering program: %w; fwd needs Linux 6.1 or later", err)
	}
	info, err := p.objects.Steer.Info()
	if err == nil {
		err = p.devices.Put(p.ifindex, uint8(1))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("register the steering program: %w", err), p.Close())
	}
	id, _ := info.ID() // known since Linux 4.13
	p.id = uint32(id)
	return p, nil
}

// FD is the program's descriptor, with which to attach it.
func (p *Program) FD() int { return p.objects.Steer.FD() }

// ID is the number by which the kernel lists the program.
func (p *Program) ID() uint32 { return p.id }

// RegisterSocket makes the program redirect a queue's frames to an AF_XDP socket.
func (p *Program) RegisterSocket(queue, socket int) error {
	if err := p.objects.Sockets.Put(uint32(queue), uint32(socket)); err != nil {
		return fmt.Errorf("register the socket of queue %d: %w", queue, err)
	}
	return nil
}

// SetMACs sets the device's MAC in each VLAN. The program passes frames for other MACs
// and VLANs to the kernel. VLAN 0 stands for untagged and priority-tagged frames.
func (p *Program) SetMACs(macs map[uint16][6]byte) (err error) {
	if maps.Equal(macs, p.macs) {
		return nil
	}
	for vlan := range p.macs {
		if _, kept := macs[vlan]; !kept {
			err = errors.Join(err, p.setMAC(vlan, math.MaxUint64))
		}
	}
	for vlan, mac := range macs {
		err = errors.Join(err, p.setMAC(vlan, binary.LittleEndian.Uint64(append(mac[:], 0, 0))))
	}
	if err != nil {
		return fmt.Errorf("set the steering program's MAC: %w", err)
	}
	p.macs = macs
	return nil
}

// setMAC takes the MAC in the low six bytes. A value with higher bits set matches no
// frame.
func (p *Program) setMAC(vlan uint16, mac uint64) error {
	err := p.objects.Tagged.Put(uint32(vlan), ^mac)
	if err != nil || vlan != 0 {
		return err
	}
	return p.objects.Mac.Set(mac)
}

// SetStandby makes the program drop claimed frames, as a bond does on its backup
// member.
func (p *Program) SetStandby(standby bool) error { return p.objects.Standby.Set(standby) }

// Close closes the program's descriptors. The kernel keeps the program while it is
// attached.
func (p *Program) Close() error {
	_ = p.devices.Delete(p.ifindex) // absent if Load failed
	return errors.Join(p.objects.Steer.Close(), p.objects.Sockets.Close(), p.objects.Tagged.Close())
}
