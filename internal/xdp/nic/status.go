package nic

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/hostnet/fib"
)

// Status says how the links are served, as of the latest reconcile. It is immutable.
type Status struct {
	Interfaces []admin.Interface
	Queues     [][]int // each worker's queue numbers, on whichever devices have them
	Weaknesses []admin.Reason
	ifindexes  []int // of the links that have a guard or a program
}

// Status returns the current status without waiting for a reconcile.
func (s *Set) Status() *Status { return s.status.Load() }

// Fault says why some traffic cannot be forwarded, or is nil.
func (s *Status) Fault() error {
	if s.Interfaces == nil {
		return errBinding
	}
	for _, link := range s.Interfaces {
		if link.Fault != "" {
			return errors.New(link.Fault)
		}
	}
	return nil
}

// Steers reports whether every link has a program or a guard that keeps claimed
// traffic from the kernel. Only then is it safe to add the VIPs to the host.
func (s *Status) Steers(links []fib.Link) bool {
	return !slices.ContainsFunc(links, func(l fib.Link) bool { return !l.Missing && !slices.Contains(s.ifindexes, l.Index) })
}

// publishLocked builds a new Status. socketFault applies to every link.
func (s *Set) publishLocked(socketFault error) {
	status := &Status{Queues: make([][]int, len(s.CPUs))}
	for _, link := range s.topology.links {
		status.Interfaces = append(status.Interfaces, s.describeLocked(link, socketFault))
		status.Weaknesses = append(status.Weaknesses, s.weaknessesLocked(link)...)
		unsteered := slices.ContainsFunc(s.topology.devicesOf(link.Port), func(d *device) bool { return !s.isAttachedLocked(d) })
		if !link.Missing && (s.guards[link.Index] != nil || !unsteered || slices.Contains(s.Status().ifindexes, link.Index)) {
			status.ifindexes = append(status.ifindexes, link.Index)
		}
	}
	if s.sockets != nil {
		for worker, queues := range s.sockets.queues {
			for _, queue := range queues {
				status.Queues[worker] = append(status.Queues[worker], queue.ID)
			}
			status.Queues[worker] = slices.Compact(status.Queues[worker])
		}
	}
	before := s.status.Swap(status)
	faultChanged := s.logChanges(before.Interfaces, status.Interfaces)
	if faultChanged || !slices.Equal(before.ifindexes, status.ifindexes) {
		s.hooks.Changed()
	}
}

func (s *Set) describeLocked(link fib.Link, socketFault error) admin.Interface {
	iface := admin.Interface{Name: link.Name, Up: link.Up, Mode: "none"}
	devices := s.topology.devicesOf(link.Port)
	if fault := cmp.Or(s.faultOfLocked(link.Port), socketFault); fault != nil {
		iface.Fault = fault.Error()
	} else if link.Up && !slices.ContainsFunc(devices, func(d *device) bool { return d.inUse }) {
		iface.Fault = fmt.Sprintf("bond %s has no member in use; see /proc/net/bonding/%[1]s", link.Device().Name)
	}
	var fallback string
	generic := false
	for _, d := range devices {
		if d.Index != d.portInterface.Index {
			iface.Members = append(iface.Members, admin.BondMember{Name: d.Name, Up: d.Up, InUse: d.inUse})
		}
		if !s.isAttachedLocked(d) {
			continue
		}
		a := s.attachments[d.Index]
		actions, _ := s.offloadActionsLocked(d)
		iface.Queues, iface.Offload = max(iface.Queues, d.queues), iface.Offload || actions != 0
		if a.generic {
			generic, fallback = true, cmp.Or(fallback, s.explainGeneric(d, a.refusal))
		}
	}
	if s.sockets != nil && iface.Queues > 0 {
		if !generic {
			fallback = cmp.Or(s.sockets.refusal, s.sockets.modes.ruledOut)
		}
		iface.Mode, iface.Fallback = modeName(generic, s.sockets.options), fallback
	}
	return iface
}

func (s *Set) weaknessesLocked(link fib.Link) (found []admin.Reason) {
	if guard, tried := s.guards[link.Index]; tried && guard == nil {
		found = append(found, admin.Weakness("unguarded", "interface %s has no guard, so the kernel may reset connections while it has no XDP program; the log has the cause", link.Name))
	}
	for _, d := range s.topology.devicesOf(link.Port) {
		if link.Up && !d.Up && d.Index != d.portInterface.Index {
			found = append(found, admin.Weakness("link_down", "member %s of %s is down; check the cable and `ip link`", d.Name, link.Name))
		}
	}
	return found
}

func (s *Set) faultOfLocked(port uint8) error {
	fault := s.topology.faults[port]
	for _, d := range s.topology.devicesOf(port) {
		if a := s.attachments[d.Index]; a != nil {
			fault = cmp.Or(fault, a.fault)
		}
	}
	return fault
}

func (s *Set) firstFaultLocked() (fault error) {
	for _, link := range s.topology.links {
		fault = cmp.Or(fault, s.faultOfLocked(link.Port))
	}
	return fault
}

// logChanges reports whether a fault has come or gone.
func (s *Set) logChanges(before, now []admin.Interface) (faultChanged bool) {
	for i, link := range now {
		var was admin.Interface
		if before != nil {
			was = before[i]
		}
		name := zap.String("interface", link.Name)
		faultChanged = faultChanged || link.Fault != was.Fault
		switch {
		case link.Fault == errBinding.Error():
		case link.Fault != "":
			// During startup a fault ends the process, and is reported as that error.
			if link.Fault != was.Fault && s.owned.Load() {
				s.log.Error("cannot forward", name, zap.String("reason", link.Fault))
			}
		case was.Fault != "" || link.Mode != was.Mode || link.Queues != was.Queues || link.Fallback != was.Fallback:
			fields := []zap.Field{name, zap.String("mode", link.Mode), zap.Int("queues", link.Queues)}
			if link.Fallback != "" {
				fields = append(fields, zap.String("reason", link.Fallback))
			}
			s.log.Info("attached", fields...)
		}
		for _, member := range link.Members {
			if !slices.Contains(was.Members, member) {
				s.log.Info("bond member", name, zap.String("member", member.Name), zap.Bool("up", member.Up), zap.Bool("in_use", member.InUse))
			}
		}
	}
	return faultChanged
}
