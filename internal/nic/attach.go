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

// Traces is what a fwd does to interfaces that outlasts its process. That is
// on purpose: without sockets the program drops our traffic, which the kernel
// would answer with resets. It is a stored format.
type Traces struct {
	Mode  config.XDPMode `json:"xdp_mode"`
	Ports []Trace        `json:"ports"`
}

// Trace is Traces for one device.
type Trace struct {
	Ifindex      int      `json:"ifindex"`
	Programs     []uint32 `json:"programs"` // the IDs that may be attached
	StrippedTags bool     `json:"stripped_tags,omitempty"`
}

// With joins two accounts, either of which may be out of date.
func (t Traces) With(other Traces) Traces {
	return Traces{other.Mode, slices.Concat(t.Ports, other.Ports)}
}

func (t Traces) of(ifindex int) (all Trace) {
	for _, p := range t.Ports {
		if p.Ifindex == ifindex {
			all = Trace{ifindex, slices.Concat(all.Programs, p.Programs), all.StrippedTags || p.StrippedTags}
		}
	}
	return all
}

// Traces is to be stored before Attach.
func (s *Set) Traces() Traces {
	t := Traces{Mode: s.mode}
	for _, p := range s.Ports {
		t.Ports = append(t.Ports, p.trace())
	}
	return t
}

func (p *Port) trace() Trace {
	t := Trace{Ifindex: p.ifindex, StrippedTags: p.strippedTags}
	if p.predecessor != 0 {
		t.Programs = append(t.Programs, p.predecessor)
	}
	if p.program != nil {
		t.Programs = append(t.Programs, p.program.ID())
	}
	return t
}

// attached returns the ID of a device's XDP program, or 0.
func attached(attrs *netlink.LinkAttrs) (id uint32, generic bool) {
	if attrs.Xdp == nil || !attrs.Xdp.Attached {
		return 0, false
	}
	return attrs.Xdp.ProgId, attrs.Xdp.AttachMode == nl.XDP_ATTACHED_SKB
}

const noProgram = -1

func setProgram(ifindex, fd int, generic bool, flags int) error {
	if flags |= unix.XDP_FLAGS_DRV_MODE; generic {
		flags ^= unix.XDP_FLAGS_DRV_MODE | unix.XDP_FLAGS_SKB_MODE
	}
	return netlink.LinkSetXdpFdWithFlags(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, fd, flags)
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

// Remove undoes the traces, and names the interfaces that had a program.
func (t Traces) Remove() (detached []string, err error) {
	for _, port := range t.Ports {
		name, failed := port.remove()
		if err = errors.Join(err, failed); name != "" {
			detached = append(detached, name)
		}
	}
	return detached, err
}

func (t Trace) remove() (detached string, err error) {
	device, err := netlink.LinkByIndex(t.Ifindex)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return "", nil
	} else if err != nil {
		return "", fmt.Errorf("interface %d: %w", t.Ifindex, err)
	}
	port := Port{Name: device.Attrs().Name, ifindex: t.Ifindex, strippedTags: t.StrippedTags}
	if id, generic := attached(device.Attrs()); slices.Contains(t.Programs, id) {
		if err := setProgram(t.Ifindex, noProgram, generic, 0); err != nil {
			return "", fmt.Errorf("interface %s: detach the XDP program: %w; run `ip link set dev %[1]s xdp off`", port.Name, err)
		}
		detached = port.Name
	}
	return detached, port.restoreTagStripping()
}
