package nic

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/xdp/steer"
	"example.com/fwd/internal/xdp/xsk"
)

// attachment is our XDP program for one device, and the changes made to that device.
type attachment struct {
	program     *steer.Program
	predecessor uint32 // the ID of a previous process's program that was found attached
	attached    bool
	fault       error // why the program is not attached
	generic     bool
	// refusal is why the driver refused native XDP, and refusedUnder is the device's
	// nativeConditions at that time. Native XDP is tried again when those change.
	refusal, refusedUnder string

	carrierLosses *int // the count when the program was attached; nil until the topology is next read

	vlanChecked          bool    // VLAN stripping has been checked, and any warning logged
	restoreVLANStripping bool    // we turned VLAN stripping off
	loggedOffloadLimit   *string // nil until the state of offload has been logged
	lastCounters         linkCounters
}

// loadProgramLocked returns a device's attachment. The first call loads its program.
func (s *Set) loadProgramLocked(d *device) (*attachment, error) {
	if a := s.attachments[d.Index]; a != nil {
		return a, nil
	}
	program, err := s.Steering.Load(d.Index, d.RxQueues, xsk.HasMultiBuffer())
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", d.Name, err)
	}
	previous := s.previous.device(d.Index)
	a := &attachment{program: program, restoreVLANStripping: previous.RestoreVLANStripping, lastCounters: s.kernel.linkCounters(d, linkCounters{})}
	if slices.Contains(previous.Programs, d.XDP.ID) {
		a.predecessor = d.XDP.ID
		// Keep the predecessor's fallback to generic XDP. Trying native XDP again
		// would leave the device without a program for a moment.
		if d.XDP.Generic && s.previous.Mode == s.cfg.XDPMode && !s.wantsGeneric(d) {
			a.refusal = cmp.Or(previous.Refusal, d.explainRefusal(errors.New("the previous fwd tried it"), s.kernel.obstacles(d)))
			a.refusedUnder = s.kernel.nativeConditions(d)
		}
	}
	s.attachments[d.Index] = a
	return a, nil
}

// checkProgram fails if the device has an XDP program that is not one of ours.
func (d *device) checkProgram(ours []uint32) error {
	if d.XDP.ID == 0 || slices.Contains(ours, d.XDP.ID) {
		return nil
	}
	return fmt.Errorf("interface %[1]s already has an XDP program (id %[2]d); stop its owner, which may be another fwd, or remove it with `ip link set dev %[1]s xdp off`", d.Name, d.XDP.ID)
}

func (s *Set) wantsGeneric(d *device) bool { return s.cfg.XDPMode == config.XDPGeneric || d.Stacked }

// attachAllLocked reports whether it attached a program to any device.
func (s *Set) attachAllLocked() (some bool) {
	for _, d := range s.topology.devices {
		a, err := s.loadProgramLocked(d)
		if err != nil {
			s.topology.setFault(d.port, err)
			continue
		}
		tried, err := s.attachLocked(d, a)
		a.attached, a.fault = err == nil, err
		some = some || tried && a.attached
	}
	return some
}

// attachLocked puts the program on the native hook or, failing that, the generic one.
// A predecessor's program on the same hook is replaced atomically. tried is false if
// no attach was attempted.
func (s *Set) attachLocked(d *device, a *attachment) (tried bool, err error) {
	if err := d.checkProgram([]uint32{a.program.ID(), a.predecessor}); err != nil {
		return false, err
	}
	if d.Stacked && needsNative(s.cfg.XDPMode) {
		return false, nativeRequired(d, d.explainStacked())
	}
	if err := errors.Join(a.program.SetMACs(s.topology.macsOf(d.port)), s.disableVLANStrippingLocked(d, a)); err != nil {
		return false, err
	}
	generic := s.wantsGeneric(d) || a.refusal != "" && a.refusedUnder == s.kernel.nativeConditions(d)
	a.carrierLosses = cmp.Or(a.carrierLosses, &d.CarrierLosses)
	stopped := !generic && quirksByDriver[d.driver.Driver].resetStopsProgram && *a.carrierLosses != d.CarrierLosses
	sameHook := d.XDP.ID != 0 && d.XDP.Generic == generic && !stopped
	a.generic = generic
	if sameHook && d.XDP.ID == a.program.ID() {
		return false, nil
	}
	s.hooks.Save(s.saveLocked())
	a.carrierLosses = nil
	if sameHook {
		return true, s.setProgram(d, a.program.FD(), generic, true)
	}
	if d.XDP.ID != 0 {
		if err := s.setProgram(d, rtnl.NoProgram, d.XDP.Generic, true); err != nil {
			return false, err
		}
	} else if a.attached {
		s.log.Warn("the XDP program was taken off; attaching it again", zap.String("interface", d.Name))
	}
	return true, s.attachToFreeHookLocked(d, a)
}

func (s *Set) attachToFreeHookLocked(d *device, a *attachment) error {
	if !a.generic {
		refused := s.kernel.SetXDP(d.Index, a.program.FD(), false, false)
		a.refusal = ""
		if refused == nil {
			return nil
		}
		refusal := d.explainRefusal(refused, s.kernel.obstacles(d))
		if needsNative(s.cfg.XDPMode) {
			return nativeRequired(d, refusal)
		}
		a.generic, a.refusal, a.refusedUnder = true, refusal, s.kernel.nativeConditions(d)
		s.hooks.Save(s.saveLocked())
	}
	return s.setProgram(d, a.program.FD(), true, false)
}

func needsNative(mode config.XDPMode) bool { return mode == config.XDPNative || mode == config.XDPCopy }

func nativeRequired(d *device, refusal string) error {
	if strings.Contains(refusal, "xdp_mode") {
		return fmt.Errorf("interface %s: %s", d.Name, refusal)
	}
	return fmt.Errorf("interface %s: %s, or set dataplane.xdp_mode to auto", d.Name, refusal)
}

func (s *Set) setProgram(d *device, program int, generic, replace bool) error {
	if err := s.kernel.SetXDP(d.Index, program, generic, replace); err != nil {
		return fmt.Errorf("interface %s: set its XDP program: %w; check that neither it nor an interface above it has another", d.Name, err)
	}
	return nil
}

// macsOf returns the MAC of each link on a port, by VLAN ID.
func (t *topology) macsOf(port uint8) map[uint16][6]byte {
	macs := map[uint16][6]byte{}
	for _, link := range t.links {
		if link.Port == port && !link.Missing {
			macs[link.VLAN] = link.MAC
		}
	}
	return macs
}

// detachLeftovers removes a previous process's programs from the devices that this one
// does not use. A program left on a bond would keep ours off its members.
func (s *Set) detachLeftovers() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ensureGuardsLocked()
	for _, t := range s.previous.Devices {
		if s.attachments[t.Ifindex] == nil {
			_, failed := t.undo(s.kernel)
			err = errors.Join(err, failed)
		}
	}
	return err
}

// releaseUnusedDevicesLocked restores the devices that no longer carry a link.
func (s *Set) releaseUnusedDevicesLocked() {
	for ifindex, a := range s.attachments {
		if slices.ContainsFunc(s.topology.devices, func(d *device) bool { return d.Index == ifindex }) {
			continue
		}
		_, err := a.save(ifindex).undo(s.kernel)
		if err = errors.Join(err, a.program.Close()); err != nil {
			s.log.Warn("cannot give back an interface that is no longer used", zap.Error(err))
		}
		delete(s.attachments, ifindex)
		s.hooks.Save(s.saveLocked())
	}
}

// ensureGuardsLocked keeps a guard on each link. It runs before programs are attached,
// to protect a new device that has none yet.
func (s *Set) ensureGuardsLocked() {
	for ifindex, guard := range s.guards {
		used := slices.ContainsFunc(s.topology.links, func(l fib.Link) bool { return l.Index == ifindex && !l.Missing })
		if used && (guard == nil || !guard.Detached()) {
			continue
		}
		if guard != nil {
			_ = guard.Close() // its interface has gone, or has another guard
		}
		delete(s.guards, ifindex)
	}
	for _, link := range s.topology.links {
		if _, tried := s.guards[link.Index]; tried || link.Missing {
			continue
		}
		guard, err := s.Steering.Guard(link.Index)
		s.guards[link.Index] = guard
		if err != nil {
			s.log.Warn("cannot guard an interface, so the kernel may reset connections while it has no XDP program", zap.String("interface", link.Name), zap.Error(err))
		}
	}
}

// explainGeneric says why a device has generic XDP. It returns "" if the configuration
// asks for that.
func (s *Set) explainGeneric(d *device, refusal string) string {
	switch {
	case s.cfg.XDPMode == config.XDPGeneric:
		return ""
	case d.Stacked:
		return d.explainStacked()
	case d.Index != d.portInterface.Index:
		return "on " + d.Name + ", " + refusal
	}
	return refusal
}
