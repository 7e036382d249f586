package nic

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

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
	name := device.Attrs().Name
	if id, generic := attached(device.Attrs()); slices.Contains(t.Programs, id) {
		if err := setProgram(t.Ifindex, noProgram, generic, 0); err != nil {
			return "", fmt.Errorf("interface %s: detach the XDP program: %w; run `ip link set dev %[1]s xdp off`", name, err)
		}
		detached = name
	}
	if t.StrippedTags {
		err = restoreTagStripping(t.Ifindex, name)
	}
	return detached, err
}
