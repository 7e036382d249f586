package backendhost

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"example.com/fwd/internal/hostnet/decap"
)

// maxDevices bounds the kernel devices of one VIP.
const maxDevices = 64

// planner turns a request into setups for this host.
type planner struct {
	Request
	ingress []ingressInterface
	notes   []string
}

func planSetups(r Request) (setups []setup, notes []string, err error) {
	if err := r.Check(); err != nil {
		return nil, nil, err
	}
	d := &planner{Request: r}
	d.ingress, err = findIngress(r)
	if err != nil {
		return nil, nil, err
	}
	planIngress, err := d.chooseIngressPlanner()
	if err != nil {
		return nil, nil, err
	}
	for _, vip := range r.VIPs {
		needs, err := planIngress(vip)
		if err != nil {
			return nil, nil, err
		}
		if vip.Is4() { // before the address, or the host may claim it for a moment
			needs = append(arpSuppression(), needs...)
		}
		setups = append(setups, setup{r.Mode, vip, append(needs, change{Address: &address{loopback, vip}})})
	}
	return setups, d.notes, nil
}

func (d *planner) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(d.notes, text) {
		d.notes = append(d.notes, text)
	}
}

// ingressPlanner lists the changes that let a VIP's packets in.
type ingressPlanner func(vip netip.Addr) ([]change, error)

func (d *planner) chooseIngressPlanner() (ingressPlanner, error) {
	switch {
	case d.Mode == DSR:
		return func(vip netip.Addr) ([]change, error) { return d.rpFilterChanges(vip), nil }, nil
	case d.Decap == Kernel:
		return d.deviceChanges, nil
	case d.Decap != BPF:
		missing := d.missingModules()
		if len(missing) == 0 {
			return d.deviceChanges, nil
		}
		d.note("This kernel lacks %s, so fwd's BPF decapsulator ends the tunnel.", strings.Join(missing, ", "))
	}
	return d.bpfChanges, d.checkBPF()
}

func (d *planner) rpFilterChanges(vip netip.Addr) (needs []change) {
	if vip.Is4() {
		for _, e := range d.ingress {
			needs = append(needs, change{Sysctl: looseRPFilter(e.name)})
		}
	}
	return needs
}

func (d *planner) checkBPF() error {
	if len(d.Balancers) == 0 {
		return fmt.Errorf("the BPF decapsulator ends mode %s here, and accepts only listed balancers: add --balancer with their addresses or networks", d.Mode)
	}
	for _, e := range d.ingress {
		if !e.ethernet {
			return fmt.Errorf("the BPF decapsulator needs Ethernet, which %s is not: name another --interface, or use --decap kernel", e.name)
		}
		if d.Mode == GUE {
			if err := checkUDPGRO(e.name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *planner) bpfChanges(vip netip.Addr) ([]change, error) {
	var rules []decap.Rule
	for _, prefix := range d.Balancers {
		rules = append(rules, decap.Rule{Tunnel: tunnels[d.Mode], Port: d.port(), Balancers: prefix, VIP: vip})
	}
	needs := d.rpFilterChanges(vip) // the inner packet seems to arrive by the same interface
	for _, e := range d.ingress {
		needs = append(needs, change{Qdisc: &qdisc{e.name}}, change{Filter: &filter{e.name, rules}})
	}
	return needs, nil
}

func (d *planner) missingModules() (missing []string) {
	if d.Mode == GUE && !hasModule(fouModule) && !fouLoaded() {
		missing = append(missing, fouModule)
	}
	for _, sender := range d.senders() {
		for _, vip := range d.VIPs {
			module := drivers[driverFor(d.Mode, sender.Addr(), vip)].module
			if !slices.Contains(missing, module) && !hasModule(module) {
				missing = append(missing, module)
			}
		}
	}
	return missing
}

// senders is the balancers or, without a list, everybody in the families that the host has.
func (d *planner) senders() (senders []netip.Prefix) {
	if len(d.Balancers) > 0 {
		return d.Balancers
	}
	for _, e := range d.ingress {
		for _, addr := range e.addrs {
			senders = append(senders, netip.PrefixFrom(addr, 0).Masked())
		}
	}
	return senders
}

func (d *planner) deviceChanges(vip netip.Addr) (needs []change, err error) {
	d.note("The kernel's devices only receive. A UDP server that replies by the interface that a datagram came in by needs --decap bpf.")
	devices := map[device]bool{}
	for _, sender := range d.senders() {
		kind := driverFor(d.Mode, sender.Addr(), vip)
		locals, remote := d.endpoints(sender)
		if len(locals) == 0 {
			return nil, fmt.Errorf("no interface has an address that --balancer %s could send to: add one, or leave that family out", sender)
		}
		for _, local := range locals {
			if dev := (device{kind, local, remote}); !devices[dev] {
				devices[dev] = true
				needs = append(needs, change{Device: &dev})
			}
		}
		if d.Mode == GUE {
			needs = append(needs, change{GUEPort: &guePort{d.port(), sender.Addr().Is6()}})
		}
		if fallback := drivers[kind].fallback; remote.IsValid() && isUp(fallback) {
			d.note("%s is up, and accepts tunnel packets from any sender. Take it down if nothing else uses it.", fallback)
		}
	}
	switch {
	case len(devices) == 0:
		return nil, fmt.Errorf("a tunnel needs an address to end at, and %q has none: add one", d.Interfaces)
	case len(devices) > maxDevices:
		return nil, fmt.Errorf("that takes %d tunnel devices, and the limit is %d: use --decap bpf", len(devices), maxDevices)
	}
	return needs, nil
}

// endpoints returns the ends of the devices that let a sender in. A device matches
// one remote address or all, and in that case must have a local one.
func (d *planner) endpoints(sender netip.Prefix) (locals []netip.Addr, remote netip.Addr) {
	switch {
	case sender.IsSingleIP() && len(d.Interfaces) == 0:
		return []netip.Addr{{}}, sender.Addr()
	case sender.IsSingleIP():
		remote = sender.Addr()
	case len(d.Balancers) == 0:
		d.note("The tunnel accepts packets from any sender. List the balancers with --balancer to restrict it.")
	case sender.Bits() > 0:
		d.note("The kernel's devices cannot match a network such as %s, so the tunnel accepts packets from any sender. "+
			"List single addresses, or use --decap bpf.", sender)
	}
	for _, e := range d.ingress {
		for _, addr := range e.addrs {
			if addr.Is4() == sender.Addr().Is4() {
				locals = append(locals, addr)
			}
		}
	}
	return locals, remote
}
