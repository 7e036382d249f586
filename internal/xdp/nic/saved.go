package nic

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/xdp/xsk"
)

// SavedState lists the changes to devices that outlast a fwd process, so that the next
// one can adopt or undo them. The programs stay attached on purpose: without sockets
// they drop claimed traffic, which the kernel would answer with resets. It is a stored
// format.
type SavedState struct {
	Mode    config.XDPMode `json:"xdp_mode"`
	Devices []SavedDevice  `json:"ports"`
}

// SavedDevice is the saved state of one device.
type SavedDevice struct {
	Ifindex              int      `json:"ifindex"`
	Programs             []uint32 `json:"programs"` // the IDs that may be attached
	RestoreVLANStripping bool     `json:"stripped_tags,omitempty"`
	// Refusal is why the program is on the generic hook, if the driver refused it.
	Refusal string `json:"refusal,omitempty"`
}

// Merge combines two saved states, either of which may be out of date.
func (saved SavedState) Merge(other SavedState) SavedState {
	return SavedState{other.Mode, slices.Concat(saved.Devices, other.Devices)}
}

func (saved SavedState) device(ifindex int) (all SavedDevice) {
	for _, p := range saved.Devices {
		if p.Ifindex == ifindex {
			all = SavedDevice{ifindex, slices.Concat(all.Programs, p.Programs), all.RestoreVLANStripping || p.RestoreVLANStripping, cmp.Or(p.Refusal, all.Refusal)}
		}
	}
	return all
}

func (s *Set) saveLocked() SavedState {
	saved := SavedState{Mode: s.cfg.XDPMode}
	for _, ifindex := range slices.Sorted(maps.Keys(s.attachments)) {
		saved.Devices = append(saved.Devices, s.attachments[ifindex].save(ifindex))
	}
	return saved
}

func (a *attachment) save(ifindex int) SavedDevice {
	saved := SavedDevice{Ifindex: ifindex, RestoreVLANStripping: a.restoreVLANStripping, Refusal: a.refusal}
	if a.predecessor != 0 {
		saved.Programs = append(saved.Programs, a.predecessor)
	}
	saved.Programs = append(saved.Programs, a.program.ID())
	return saved
}

// CheckNotInUse fails if the process that saved this state is still running, as
// happens with a copy of its state folder. A running fwd is recognised by the sockets
// on its queues. It changes nothing.
func (saved SavedState) CheckNotInUse() error {
	if len(saved.Devices) == 0 {
		return nil
	}
	k, err := openKernel()
	if err != nil {
		return err
	}
	defer k.close()
	all, err := k.Links()
	all = slices.DeleteFunc(all, func(i rtnl.Interface) bool { return !slices.Contains(saved.device(i.Index).Programs, i.XDP.ID) })
	for _, found := range all {
		device := k.inspect(&device{Interface: found})
		bindErr := tryBind(device.Index, xsk.Options{}, queueReleaseTimeout(len(all)*device.queues))
		if errors.Is(bindErr, unix.EBUSY) {
			return fmt.Errorf("interface %s is in use by another fwd, which is still running; stop that one, or replace it with `fwd upgrade`", device.Name)
		}
	}
	return err
}

// tryBind binds a socket to a device's first queue, and closes it again.
func tryBind(ifindex int, options xsk.Options, timeout time.Duration) error {
	group, err := xsk.Open([]xsk.Queue{{Ifindex: ifindex}}, options, timeout)
	if err == nil {
		group.Close()
	}
	return err
}

// Undo detaches the programs and restores VLAN stripping. It returns the names of the
// interfaces that had a program.
func (saved SavedState) Undo() (detached []string, err error) {
	if len(saved.Devices) == 0 {
		return nil, nil
	}
	k, err := openKernel()
	if err != nil {
		return nil, err
	}
	defer k.close()
	for _, device := range saved.Devices {
		name, failed := device.undo(k)
		err = errors.Join(err, failed)
		if name != "" {
			detached = append(detached, name)
		}
	}
	return detached, err
}

func (saved SavedDevice) undo(k *kernel) (detached string, err error) {
	all, err := k.Links()
	device, exists := rtnl.ByIndex(all, saved.Ifindex)
	if !exists {
		return "", err
	}
	if slices.Contains(saved.Programs, device.XDP.ID) {
		if err := k.SetXDP(saved.Ifindex, rtnl.NoProgram, device.XDP.Generic, true); err != nil {
			return "", fmt.Errorf("interface %s: detach the XDP program: %w; run `ip link set dev %[1]s xdp off`", device.Name, err)
		}
		detached = device.Name
	}
	if saved.RestoreVLANStripping {
		if _, err := k.setOffload(device.Name, vlanStripOffload, true); err != nil {
			return detached, fmt.Errorf("interface %s: %w; run `ethtool -K %[1]s rxvlan on`", device.Name, err)
		}
	}
	return detached, nil
}
