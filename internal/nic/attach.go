package nic

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
)

// attached returns the ID of a device's XDP program, or 0.
func attached(attrs *netlink.LinkAttrs) (id uint32, generic bool) {
	if attrs.Xdp == nil || !attrs.Xdp.Attached {
		return 0, false
	}
	return attrs.Xdp.ProgId, attrs.Xdp.AttachMode == nl.XDP_ATTACHED_SKB
}

const noProgram = -1

func setProgram(ifindex, fd int, generic bool, flags int) error {
	hook := unix.XDP_FLAGS_DRV_MODE
	if generic {
		hook = unix.XDP_FLAGS_SKB_MODE
	}
	return netlink.LinkSetXdpFdWithFlags(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, fd, hook|flags)
}

// Attach starts the programs. An earlier fwd's are replaced in one step.
func (s *Set) Attach() error {
	for _, t := range s.earlier.Ports {
		if !slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.ifindex == t.Ifindex }) {
			if _, err := t.remove(); err != nil {
				return err
			}
		}
	}
	for _, p := range s.Ports {
		if err := s.attach(p); err != nil {
			return err
		}
	}
	if s.Cache != nil {
		s.exits = watchExits(s.Cache, s.Ports, s.log)
	}
	return s.Follow(s.links)
}

func (s *Set) attach(p *Port) error {
	if p.predecessor != 0 && s.mode == s.earlier.Mode {
		return p.replace()
	}
	if p.predecessor != 0 {
		if err := setProgram(p.ifindex, noProgram, p.generic, 0); err != nil {
			return fmt.Errorf("interface %s: detach the earlier XDP program: %w", p.Name, err)
		}
	}
	if p.generic = s.mode == config.XDPGeneric; !p.generic {
		err := setProgram(p.ifindex, p.program.FD(), false, unix.XDP_FLAGS_UPDATE_IF_NOEXIST)
		if err == nil {
			return nil
		}
		if s.mode == config.XDPNative {
			return fmt.Errorf("interface %s: its driver refuses native XDP (%w); set dataplane.xdp_mode to auto", p.Name, err)
		}
		s.log.Warn("the driver refuses native XDP, so the slower generic hook is used", zap.String("interface", p.Name), zap.Error(err))
		p.generic = true
	}
	if err := setProgram(p.ifindex, p.program.FD(), true, unix.XDP_FLAGS_UPDATE_IF_NOEXIST); err != nil {
		return fmt.Errorf("interface %s: attach the XDP program: %w; fwd needs Linux 6.1 or later and no other XDP program there", p.Name, err)
	}
	return nil
}

func (p *Port) replace() error {
	if err := setProgram(p.ifindex, p.program.FD(), p.generic, 0); err != nil {
		return fmt.Errorf("interface %s: replace the XDP program: %w", p.Name, err)
	}
	return nil
}

// Reattach takes the interfaces back from a successor that failed.
func (s *Set) Reattach() (err error) {
	for _, p := range s.Ports {
		err = errors.Join(err, p.replace())
	}
	return err
}

// Report logs how each interface is served.
func (s *Set) Report() {
	for _, p := range s.Ports {
		s.log.Info("attached", zap.String("interface", p.Name), zap.String("mode", s.Mode(p)), zap.Int("queues", p.Queues))
	}
}

// Own says that the start has succeeded. Until then, Release leaves a program
// wherever one was found: the connections may yet be taken up by another start.
func (s *Set) Own() {
	for _, p := range s.Ports {
		p.predecessor = 0
	}
}

// Owned reports whether Release leaves no program behind.
func (s *Set) Owned() bool {
	return !slices.ContainsFunc(s.Ports, func(p *Port) bool { return p.predecessor != 0 })
}

// Release gives the interfaces back to the kernel.
func (s *Set) Release() (err error) {
	for _, p := range s.Ports {
		if p.predecessor == 0 {
			_, failed := p.trace().remove()
			err = errors.Join(err, failed)
		}
	}
	return err
}
