package doctor

import (
	"fmt"
	"runtime"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/xdp/nic"
)

func (e *exam) checkInterfaces() {
	earlier := flowstore.TracesOf(e.cfg.StateDir, e.cfg.Admin.Socket).Read().Devices
	forecast, err := nic.Foresee(&e.cfg.Dataplane, e.routes.Links, earlier)
	if err != nil {
		e.refusal(Fault, "interface", err.Error())
		return
	}
	for i, expected := range forecast.Links {
		link := &e.routes.Links[i]
		if !link.Up {
			e.add(Fault, "interface", link.Name+" is down", fmt.Sprintf("run `ip link set %s up`, and check its cable", link.Name))
		}
		if expected.Fault != nil {
			level := Fault
			if !e.stopped && e.running == nil { // the program may be that of the fwd that cannot be asked
				level = Warning
			}
			e.refusal(level, "interface", expected.Fault.Error())
			continue
		}
		e.checkRunning(link, &expected)
		e.checkMode(link, &expected)
		for _, device := range expected.Devices {
			e.checkOffloads(link, expected.Mode, device)
			if device.Ours && e.stopped {
				e.add(Fault, "interface", device.Name+" has the XDP program of a fwd that died, and drops the services' traffic", "start fwd, or run `fwd cleanup -c FILE`")
			}
		}
	}
	e.checkQueues(forecast)
}

// checkRunning puts what a running fwd knows in the place of what was expected.
func (e *exam) checkRunning(link *fib.Link, expected *nic.LinkForecast) {
	if e.running == nil {
		return
	}
	at := slices.IndexFunc(e.running.Interfaces, func(i admin.Interface) bool { return i.Name == link.Name })
	if at < 0 {
		e.add(Fault, "interface", "the running fwd does not use "+link.Name, "restart fwd")
		return
	}
	served := e.running.Interfaces[at]
	expected.Mode, expected.Fallback, expected.Certain = served.Mode, served.Fallback, true
	if served.Fault != "" {
		e.refusal(Fault, "interface", served.Fault)
	}
	for _, member := range served.Members {
		if !member.Up {
			e.add(Warning, "interface", fmt.Sprintf("%s, a member of %s, is down", member.Name, link.Device().Name), "check its cable and its switch port")
		}
	}
}

func (e *exam) checkMode(link *fib.Link, expected *nic.LinkForecast) {
	if len(expected.Devices) == 0 {
		return // an empty bond, which is down
	}
	var details []string
	for _, device := range expected.Devices {
		details = append(details, fmt.Sprintf("driver %s, queues %d", device.Driver, device.Queues))
		if device.Name != link.Device().Name {
			details[len(details)-1] = device.Name + ": " + details[len(details)-1]
		}
	}
	about := fmt.Sprintf("%s (%s, MTU %d) runs in %s mode", link.Name, strings.Join(details, ", "), link.MTU, expected.Mode)
	cause, cure, _ := strings.Cut(expected.Fallback, "; ")
	switch generic := expected.Mode == "generic"; {
	case !expected.Certain:
		e.add(Note, "driver", about+" at best, which only a start can confirm here", "see the mode in `fwd status`")
	case generic && cause != "":
		e.add(Warning, "driver", about+": "+cause, cure)
	case generic:
		e.add(Note, "driver", about+", as the file asks", "set dataplane.xdp_mode to auto for speed")
	case cause != "":
		e.add(Note, "driver", about+": "+cause, cure)
	default:
		e.ok("driver", "%s", about)
	}
}

func (e *exam) checkOffloads(link *fib.Link, mode string, facts nic.Facts) {
	name, before := facts.Name, len(e.findings)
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
	case mode == "generic":
		e.add(Warning, "offloads", "dataplane.offload has no effect on "+name+" under generic XDP", "use native XDP, or turn dataplane.offload off")
	case facts.LosesXDPFrames:
		e.add(Warning, "offloads", "dataplane.offload has no effect on "+name+", whose veth peer would lose XDP frames", "run `ethtool -K PEER gro on` at the other end")
	}
	if len(e.findings) == before {
		e.ok("offloads", "none of %s is in the way", name)
	}
}

func (e *exam) checkQueues(forecast nic.Forecast) {
	const addQueues = "add queues with `ethtool -L`"
	cpus, workers, widest := e.cfg.Dataplane.CPUs, forecast.Workers, nic.Facts{}
	for _, link := range forecast.Links {
		for _, device := range link.Devices {
			if device.Queues > widest.Queues {
				widest = device
			}
		}
	}
	switch {
	case forecast.CPUFault != nil:
		e.refusal(Fault, "queues", forecast.CPUFault.Error())
	case workers < len(cpus):
		e.add(Warning, "queues", fmt.Sprintf("only %d of the %d in dataplane.cpus can have a queue on every interface", workers, len(cpus)), addQueues+", or list fewer CPUs")
	case e.running != nil && len(e.running.Workers) < workers:
		e.add(Note, "queues", fmt.Sprintf("the running fwd has %d workers, and there are now queues for %d", len(e.running.Workers), workers), "run `fwd upgrade` to start the others")
	case widest.Queues%workers != 0:
		e.add(Note, "queues", fmt.Sprintf("%d workers share the %d queues of %s unevenly", workers, widest.Queues, widest.Name),
			fmt.Sprintf("run `ethtool -L %s combined %d` while fwd is stopped", widest.Name, workers))
	case len(cpus) == 0 && widest.Queues == 1 && runtime.NumCPU() > 1:
		e.add(Note, "queues", "an interface has one queue, so one CPU forwards everything", addQueues)
	default:
		e.ok("queues", "every queue has a worker; workers: %d", workers)
	}
}
