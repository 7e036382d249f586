package nic

import (
	"slices"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/xdp/flowcache"
	"example.com/fwd/internal/xdp/xsk"
)

// bucketDevices has the egress device of each bucket of a port's flows, or nil.
type bucketDevices [fib.Buckets]*device

// assignBuckets shares the buckets among the devices in use. When a bond member fails,
// only its own buckets move, so other flows' packets are not reordered.
func assignBuckets(devices []*device) (buckets bucketDevices) {
	inUse := slices.DeleteFunc(slices.Clone(devices), func(d *device) bool { return !d.inUse })
	if len(inUse) == 0 {
		return buckets
	}
	moved := 0
	for bucket := range buckets {
		buckets[bucket] = devices[bucket%len(devices)]
		if !buckets[bucket].inUse {
			buckets[bucket] = inUse[moved%len(inUse)]
			moved++
		}
	}
	return buckets
}

// updateEgressLocked gives the workers and the flow cache the egress of each port, and
// tells each program whether its device is on standby.
func (s *Set) updateEgressLocked() {
	ports := make([]bucketDevices, len(s.topology.links))
	for port := range ports {
		ports[port] = assignBuckets(s.topology.devicesOf(uint8(port)))
	}
	for _, d := range s.topology.devices {
		if a := s.attachments[d.Index]; a != nil {
			s.topology.setFault(d.port, a.program.SetStandby(d.standby()))
		}
	}
	bindings := make([]xsk.Binding, len(s.CPUs))
	for worker := range bindings {
		bindings[worker] = s.bindingOfLocked(worker, ports)
	}
	if !slices.EqualFunc(bindings, s.bindings, sameBinding) {
		s.hooks.Bind(bindings)
		s.bindings = bindings
	}
	if s.Cache != nil {
		s.updateCacheEgressLocked(ports)
	}
}

func sameBinding(a, b xsk.Binding) bool {
	return (a.Sockets == b.Sockets || len(a.Ports) == 0) && slices.Equal(a.Ports, b.Ports) && slices.Equal(a.Egress, b.Egress)
}

func (s *Set) bindingOfLocked(worker int, ports []bucketDevices) xsk.Binding {
	b := xsk.Binding{CPU: s.CPUs[worker], Sockets: xsk.Empty(), Egress: make([]xsk.Egress, len(ports))}
	var queues []xsk.Queue
	if s.sockets != nil && worker < len(s.sockets.groups) {
		b.Sockets, queues = s.sockets.groups[worker], s.sockets.queues[worker]
	}
	for _, queue := range queues {
		b.Ports = append(b.Ports, s.sockets.device(queue.Ifindex).port)
	}
	for port := range ports {
		egress := &b.Egress[port]
		egress.Ifindex = s.topology.links[port].Device().Index
		for bucket, d := range ports[port] {
			egress.Sockets[bucket] = xsk.NoSocket
			if d != nil {
				// Worker n sends on queue n, which is always a two-way queue.
				egress.Sockets[bucket] = int16(slices.Index(queues, xsk.Queue{Ifindex: d.Index, ID: worker}))
			}
		}
	}
	return b
}

// updateCacheEgressLocked keeps the XDP program from sending to a device that would
// silently drop its frames. That can change at any time: a veth accepts XDP frames
// only while its peer has an XDP program or GRO.
func (s *Set) updateCacheEgressLocked(ports []bucketDevices) {
	if s.sockets != nil { // while they are bound anew, the XDP program is all that forwards
		s.zeroCopy = s.sockets.options.ZeroCopy
		s.Cache.Enable(!s.zeroCopy && slices.ContainsFunc(s.sockets.devices, func(d *device) bool { return s.isAttachedLocked(d) && !s.attachments[d.Index].generic }))
	}
	for number := range s.topology.links {
		link := &s.topology.links[number]
		s.Cache.SetEgress(number, link, func(bucket int) flowcache.Egress {
			d := ports[link.Port][bucket]
			if d == nil || link.Missing {
				return flowcache.Egress{}
			}
			actions, _ := s.offloadActionsLocked(d)
			return flowcache.Egress{Ifindex: d.Index, Actions: actions}
		})
	}
	for _, d := range s.topology.devices {
		if s.isAttachedLocked(d) && s.sockets != nil {
			s.logOffloadLocked(d, s.attachments[d.Index])
		}
	}
}

func (s *Set) logOffloadLocked(d *device, a *attachment) {
	_, limit := s.offloadActionsLocked(d)
	level := zap.WarnLevel
	if s.cfg.Offload == config.OffloadAuto {
		level = zap.InfoLevel
	}
	switch {
	case a.loggedOffloadLimit != nil && *a.loggedOffloadLimit == limit:
	case limit != "":
		s.log.Log(level, "forwarding without offload", zap.String("interface", d.Name), zap.String("reason", limit))
	default:
		s.log.Info("offload is on", zap.String("interface", d.Name))
	}
	a.loggedOffloadLimit = &limit
}

// offloadActionsLocked returns the XDP actions by which the flow cache can send on a
// device. If that limits offload, limit says why.
func (s *Set) offloadActionsLocked(d *device) (actions flowcache.Actions, limit string) {
	switch {
	case s.Cache == nil || !s.isAttachedLocked(d):
		return 0, ""
	case s.zeroCopy:
		return 0, "it runs in zero-copy mode"
	case s.attachments[d.Index].generic:
		return 0, "it has only generic XDP"
	case d.features&featureNDOXmit != 0:
		return flowcache.TX | flowcache.Redirect, ""
	case d.Kind == "veth" && !d.featuresKnown:
		return 0, "it is a veth, and before Linux 6.3 nothing tells whether its peer takes XDP frames"
	case d.Kind == "veth":
		return 0, "its veth peer would lose XDP frames; attach an XDP program to the peer, or turn its GRO on"
	case len(s.topology.devices) > 1:
		return flowcache.TX, "the kernel does not say that it takes XDP frames from other interfaces, so only flows that also arrive by it are cached"
	}
	return flowcache.TX, ""
}
