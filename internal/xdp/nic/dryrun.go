package nic

import (
	"cmp"
	"errors"
	"slices"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
)

// DryRunResult predicts how a start would serve the links.
type DryRunResult struct {
	Links []LinkResult
	// Workers is how many workers there would be, unless CPUFault is set.
	Workers  int
	CPUFault error
}

// LinkResult is the prediction for one link.
type LinkResult struct {
	Fault          error // why a start would be refused
	Mode, Fallback string
	// Certain is unset if the kernel is too old to tell, or the process may not ask.
	Certain bool
	Devices []DeviceInfo
}

// DeviceInfo describes one of the devices that carry a link.
type DeviceInfo struct {
	Name, Driver string
	Queues       int
	Veth         bool
	Stacked      bool // it has only generic XDP
	Ours         bool // a fwd's program is attached
	// LosesXDPFrames is set if the flow cache is known to be unable to send on the
	// device.
	LosesXDPFrames bool
	// Offloads are keyed by the kernel's names.
	Offloads map[string]ethtool.FeatureState
}

// DryRun predicts what Open and Start would do, and changes no setting. Attaching a
// program resets many NICs, so native XDP is predicted from the drivers' quirks.
// Zero-copy is tried on one queue of each device, unless the device has a program.
func DryRun(cfg *config.Dataplane, links []fib.Link, previous SavedState) (f DryRunResult, err error) {
	s := &Set{cfg: *cfg} // never shared, so it needs no locking
	s.kernel, err = openKernel()
	if err != nil {
		return f, err
	}
	defer s.kernel.close()
	s.topology, err = s.kernel.readTopology(links)
	if err != nil {
		return f, err
	}
	s.CPUs, f.CPUFault = s.topology.chooseCPUs(cfg.CPUs)
	f.Workers = len(s.CPUs)

	refusals := map[*device]string{} // of the devices that would get the generic hook
	for _, d := range s.topology.devices {
		s.topology.setFault(d.port, d.checkProgram(previous.device(d.Index).Programs))
		if refusal := s.predictRefusal(d); refusal != "" || s.wantsGeneric(d) {
			refusals[d] = refusal
			if needsNative(cfg.XDPMode) {
				s.topology.setFault(d.port, nativeRequired(d, refusal))
			}
		}
	}
	isGeneric := func(d *device) bool { _, is := refusals[d]; return is }
	modes := chooseModes(cfg, s.topology.devices, isGeneric)
	refusal, tried := s.topology.tryZeroCopy(&modes)
	for _, link := range s.topology.links {
		l := LinkResult{Fault: s.topology.faults[link.Port], Mode: modeName(false, modes.zeroCopy), Fallback: cmp.Or(refusal, modes.ruledOut), Certain: tried}
		devices := s.topology.devicesOf(link.Port)
		if at := slices.IndexFunc(devices, isGeneric); at >= 0 {
			l.Mode, l.Fallback = modeName(true, modes.copyMode), s.explainGeneric(devices[at], refusals[devices[at]])
		}
		for _, d := range devices {
			l.Certain = l.Certain && (d.featuresKnown || isGeneric(d))
			l.Devices = append(l.Devices, DeviceInfo{
				Name: d.Name, Driver: cmp.Or(d.driver.Driver, "unknown"), Queues: d.queues, Veth: d.Kind == "veth", Stacked: d.Stacked, Offloads: s.kernel.offloads(d.Name),
				Ours: slices.Contains(previous.device(d.Index).Programs, d.XDP.ID), LosesXDPFrames: d.Kind == "veth" && d.lacks(featureNDOXmit),
			})
		}
		f.Links = append(f.Links, l)
	}
	return f, nil
}

// predictRefusal says why a device would refuse native XDP, or returns "" if no reason
// is known.
func (s *Set) predictRefusal(d *device) string {
	if d.Stacked {
		return d.explainStacked()
	}
	if obstacles := s.kernel.obstacles(d); len(obstacles) > 0 {
		return d.explainRefusal(errors.New("by its rules"), obstacles)
	}
	if d.lacks(featureRedirect) {
		return d.explainRefusal(unix.EOPNOTSUPP, nil)
	}
	return ""
}

// tryZeroCopy removes zero-copy from the modes if a device refuses it. certain is
// false if a device could not be tried.
func (t *topology) tryZeroCopy(m *modes) (refusal string, certain bool) {
	if !m.zeroCopy.ZeroCopy {
		return "", true
	}
	for _, d := range t.devices {
		if d.XDP.ID != 0 {
			return "", false
		}
		switch err := tryBind(d.Index, m.zeroCopy, 0); {
		case errors.Is(err, unix.EPERM) || errors.Is(err, unix.EBUSY):
			return "", false
		case err != nil:
			m.zeroCopy.ZeroCopy = false
			return d.explainNoZeroCopy(err, m.zeroCopy.MultiBuffer), true
		}
	}
	return "", true
}
