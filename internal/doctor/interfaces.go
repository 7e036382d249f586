package doctor

import (
	"fmt"
	"runtime"
	"slices"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/fib"
	"example.com/fwd/internal/nic"
	"example.com/fwd/internal/state"
)

func (e *exam) checkInterfaces() {
	earlier := state.TracesOf(e.cfg.StateDir, e.cfg.Admin.Socket).Read().Devices
	var queues []int
	for _, link := range e.routes.Links {
		if !link.Up {
			e.add(Fault, "interface", link.Name+" is down", fmt.Sprintf("run `ip link set %s up`, and check its cable", link.Name))
		}
		facts, err := nic.Survey(link.Device(), earlier)
		if err != nil {
			level := Fault
			if !e.stopped && e.running == nil { // the program may be that of the fwd that cannot be asked
				level = Warning
			}
			e.refusal(level, "interface", err.Error())
			continue
		}
		queues = append(queues, facts.TwoWayQueues)
		e.checkDriver(&link, facts)
		e.checkOffloads(&link, facts)
		e.checkAttachment(&link, facts)
	}
	if len(queues) > 0 {
		e.checkQueues(queues)
	}
}

func (e *exam) checkDriver(link *fib.Link, facts nic.Facts) {
	device, mode := link.Device(), e.cfg.Dataplane.XDPMode
	about := fmt.Sprintf("%s (driver %s, queues %d, MTU %d)", link.Name, facts.Driver, facts.Queues, link.MTU)
	switch {
	case !facts.Advertised:
		e.add(Note, "driver", about+": this kernel does not say whether it has native XDP", "see the mode in `fwd status`")
	case !facts.Native && mode == config.XDPNative:
		e.add(Fault, "driver", about+" has no native XDP", "set dataplane.xdp_mode to auto")
	case !facts.Native:
		e.add(Warning, "driver", about+" has only the slower generic XDP", "list a device whose driver has native XDP, such as the one beneath a bridge")
	case mode == config.XDPGeneric:
		e.add(Note, "driver", about+" has native XDP, which the file does not use", "set dataplane.xdp_mode to auto for speed")
	case facts.ZeroCopy:
		e.ok("driver", "%s has native XDP with zero-copy", about)
	default:
		e.ok("driver", "%s has native XDP in copy mode", about)
	}
	if facts.MultiBuffer && e.kernel.before(6, 6) {
		e.add(Fault, "mtu", fmt.Sprintf("the MTU of %s, %d, needs multi-buffer AF_XDP", device.Name, device.MTU), "use Linux 6.6 or later, or lower the MTU to 1500")
	}
}

func (e *exam) checkOffloads(link *fib.Link, facts nic.Facts) {
	name, before := link.Device().Name, len(e.findings)
	for _, merging := range []string{"rx-lro", "rx-gro-hw"} {
		if facts.Offloads[merging].Active {
			e.add(Warning, "offloads", fmt.Sprintf("%s merges packets (%s), and many drivers refuse XDP while they do", name, merging),
				fmt.Sprintf("run `ethtool -K %s %s off`", name, merging))
		}
	}
	if tags := facts.Offloads["rx-vlan-hw-parse"]; link.VLAN != 0 && facts.Veth {
		e.add(Note, "offloads", name+" is a veth, which hides the VLAN tags that its peer adds by offload", "run `ethtool -K PEER txvlan off` at the other end")
	} else if link.VLAN != 0 && tags.Active && !tags.Available {
		e.add(Fault, "offloads", name+" always strips VLAN tags before XDP sees them", "give fwd untagged interfaces, or a device with switchable rxvlan")
	}
	switch {
	case !e.cfg.Dataplane.Offload:
	case e.cfg.Dataplane.XDPMode == config.XDPGeneric || facts.Advertised && !facts.Native:
		e.add(Warning, "offloads", "dataplane.offload has no effect on "+name+" under generic XDP", "use native XDP, or turn dataplane.offload off")
	case facts.Veth && facts.Advertised && !facts.TakesXDPFrames:
		e.add(Warning, "offloads", "dataplane.offload has no effect on "+name+", whose veth peer would lose XDP frames", "run `ethtool -K PEER gro on` at the other end")
	}
	if len(e.findings) == before {
		e.ok("offloads", "none of %s is in the way", name)
	}
}

func (e *exam) checkAttachment(link *fib.Link, facts nic.Facts) {
	name := link.Device().Name
	if facts.Ours && e.stopped {
		e.add(Fault, "interface", name+" has the XDP program of a fwd that died, and drops the services' traffic", "start fwd, or run `fwd cleanup -c FILE`")
	}
	if e.running == nil {
		return
	}
	switch at := slices.IndexFunc(e.running.Interfaces, func(i admin.Interface) bool { return i.Name == link.Name }); {
	case at < 0:
		e.add(Fault, "interface", "the running fwd does not use "+link.Name, "restart fwd")
	case !facts.Ours:
		e.add(Fault, "interface", "the running fwd's XDP program has been removed from "+name, "restart fwd")
	case facts.Queues > e.running.Interfaces[at].Queues:
		e.add(Fault, "queues", fmt.Sprintf("%s has %d queues, and the running fwd serves %d", name, facts.Queues, e.running.Interfaces[at].Queues), "restart fwd")
	}
}

func (e *exam) checkQueues(queues []int) {
	const addQueues = "add queues with `ethtool -L`"
	cpus := e.cfg.Dataplane.CPUs
	switch workers, err := nic.CountWorkers(queues, cpus); {
	case err != nil:
		e.refusal(Fault, "queues", err.Error())
	case workers < len(cpus):
		e.add(Warning, "queues", fmt.Sprintf("only %d of the %d in dataplane.cpus can have a queue on every interface", workers, len(cpus)), addQueues+", or list fewer CPUs")
	case len(cpus) == 0 && workers == 1 && runtime.NumCPU() > 1:
		e.add(Note, "queues", "an interface has one queue, so one CPU forwards everything", addQueues)
	default:
		e.ok("queues", "every queue has a worker; workers: %d", workers)
	}
}
