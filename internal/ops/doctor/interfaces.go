package doctor

import (
	"fmt"
	"runtime"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/l4/flowstore"
	"example.com/fwd/internal/xdp/nic"
)

func (c *checker) checkInterfaces() {
	earlier := flowstore.AttachmentFilesOf(c.cfg.StateDir, c.cfg.Admin.Socket).Read().Devices
	forecast, err := nic.DryRun(&c.cfg.Dataplane, c.routes.Links, earlier)
	if err != nil {
		c.addError(Fault, "interface", err.Error())
		return
	}
	for i, expected := range forecast.Links {
		link := &c.routes.Links[i]
		if !link.Up {
			c.add(Fault, "interface", link.Name+" is down", fmt.Sprintf("run `ip link set %s up`, and check its cable", link.Name))
		}
		if expected.Fault != nil {
			level := Fault
			if !c.stopped && c.running == nil { // the XDP program may belong to a fwd that did not answer
				level = Warning
			}
			c.addError(level, "interface", expected.Fault.Error())
			continue
		}
		c.applyRunningState(link, &expected)
		c.checkMode(link, &expected)
		for _, device := range expected.Devices {
			c.checkOffloads(link, expected.Mode, device)
			if device.Ours && c.stopped {
				c.add(Fault, "interface", device.Name+" has the XDP program of a fwd that died, and drops the services' traffic", "start fwd, or run `fwd cleanup -c FILE`")
			}
		}
	}
	c.checkQueues(forecast)
}

// applyRunningState replaces the predicted mode of a link with the one that a running fwd
// reports, and adds the faults that it reports.
func (c *checker) applyRunningState(link *fib.Link, expected *nic.LinkResult) {
	if c.running == nil {
		return
	}
	at := slices.IndexFunc(c.running.Interfaces, func(i admin.Interface) bool { return i.Name == link.Name })
	if at < 0 {
		c.add(Fault, "interface", "the running fwd does not use "+link.Name, "restart fwd")
		return
	}
	served := c.running.Interfaces[at]
	expected.Mode, expected.Fallback, expected.Certain = served.Mode, served.Fallback, true
	if served.Fault != "" {
		c.addError(Fault, "interface", served.Fault)
	}
	for _, member := range served.Members {
		if !member.Up {
			c.add(Warning, "interface", fmt.Sprintf("%s, a member of %s, is down", member.Name, link.Device().Name), "check its cable and its switch port")
		}
	}
}

func (c *checker) checkMode(link *fib.Link, expected *nic.LinkResult) {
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
	cause, remedy, _ := strings.Cut(expected.Fallback, "; ")
	switch generic := expected.Mode == "generic"; {
	case !expected.Certain:
		c.add(Note, "driver", about+" at best, which only a start can confirm here", "see the mode in `fwd status`")
	case generic && cause != "":
		c.add(Warning, "driver", about+": "+cause, remedy)
	case generic && expected.Devices[0].Stacked:
		c.addOK("driver", "%s, which is all that it has", about)
	case generic:
		c.add(Note, "driver", about+", as the file asks", "set dataplane.xdp_mode to auto for speed")
	case cause != "":
		c.add(Note, "driver", about+": "+cause, remedy)
	default:
		c.addOK("driver", "%s", about)
	}
}

func (c *checker) checkOffloads(link *fib.Link, mode string, facts nic.DeviceInfo) {
	name, before := facts.Name, len(c.findings)
	for _, merging := range []string{"rx-lro", "rx-gro-hw"} {
		if facts.Offloads[merging].Active {
			c.add(Warning, "offloads", fmt.Sprintf("%s merges packets (%s), and many drivers refuse XDP while they do", name, merging),
				fmt.Sprintf("run `ethtool -K %s %s off`", name, merging))
		}
	}
	if tags := facts.Offloads["rx-vlan-hw-parse"]; link.VLAN != 0 && facts.Veth {
		c.add(Note, "offloads", name+" is a veth, which hides the VLAN tags that its peer adds by offload", "run `ethtool -K PEER txvlan off` at the other end")
	} else if link.VLAN != 0 && tags.Active && !tags.Available {
		c.add(Fault, "offloads", name+" always strips VLAN tags before XDP sees them", "give fwd untagged interfaces, or a device with switchable rxvlan")
	}
	switch {
	case c.cfg.Dataplane.Offload == config.OffloadAuto && mode == "copy" && facts.LosesXDPFrames:
		c.add(Note, "offloads", "offload is off on "+name+", whose veth peer would lose XDP frames", "run `ethtool -K PEER gro on` at the other end, for speed")
	case c.cfg.Dataplane.Offload != config.OffloadOn:
	case mode == "generic":
		c.add(Warning, "offloads", "dataplane.offload has no effect on "+name+" under generic XDP", "use native XDP, or turn dataplane.offload off")
	case facts.LosesXDPFrames:
		c.add(Warning, "offloads", "dataplane.offload has no effect on "+name+", whose veth peer would lose XDP frames", "run `ethtool -K PEER gro on` at the other end")
	}
	if len(c.findings) == before {
		c.addOK("offloads", "none of %s is in the way", name)
	}
}

func (c *checker) checkQueues(forecast nic.DryRunResult) {
	const addQueues = "add queues with `ethtool -L`"
	cpus, workers, widest := c.cfg.Dataplane.CPUs, forecast.Workers, nic.DeviceInfo{}
	for _, link := range forecast.Links {
		for _, device := range link.Devices {
			if device.Queues > widest.Queues {
				widest = device
			}
		}
	}
	switch {
	case forecast.CPUFault != nil:
		c.addError(Fault, "queues", forecast.CPUFault.Error())
	case workers < len(cpus):
		c.add(Warning, "queues", fmt.Sprintf("only %d of the %d in dataplane.cpus can have a queue on every interface", workers, len(cpus)), addQueues+", or list fewer CPUs")
	case c.running != nil && len(c.running.Workers) < workers:
		c.add(Note, "queues", fmt.Sprintf("the running fwd has %d workers, and there are now queues for %d", len(c.running.Workers), workers), "run `fwd upgrade` to start the others")
	case widest.Queues%workers != 0:
		c.add(Note, "queues", fmt.Sprintf("%d workers share the %d queues of %s unevenly", workers, widest.Queues, widest.Name),
			fmt.Sprintf("run `ethtool -L %s combined %d` while fwd is stopped", widest.Name, workers))
	case len(cpus) == 0 && widest.Queues == 1 && runtime.NumCPU() > 1:
		c.add(Note, "queues", "an interface has one queue, so one CPU forwards everything", addQueues)
	default:
		c.addOK("queues", "every queue has a worker; workers: %d", workers)
	}
}
