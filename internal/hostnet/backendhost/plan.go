package backendhost

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"example.com/fwd/internal/hostnet/decap"
)

// maxDevices limits the tunnel devices that one VIP may need.
const maxDevices = 64

// planner works out which changes a request needs on this host.
type planner struct {
	Request
	ingress []ingressInterface
	notes   []string
}

// planSetups returns one setup for each VIP, and notes for the operator. It changes
// nothing.
func planSetups(r Request) (setups []setup, notes []string, err error) {
	if err := r.Check(); err != nil {
		return nil, nil, err
	}
	p := &planner{Request: r}
	p.ingress, err = findIngress(r)
	if err != nil {
		return nil, nil, err
	}
	planIngress, err := p.chooseIngressPlanner()
	if err != nil {
		return nil, nil, err
	}
	for _, vip := range r.VIPs {
		needs, err := planIngress(vip)
		if err != nil {
			return nil, nil, err
		}
		if vip.Is4() { // ARP is suppressed first, or the host could briefly answer for the VIP
			needs = append(arpSuppression(), needs...)
		}
		setups = append(setups, setup{r.Mode, vip, append(needs, change{Address: &address{loopback, vip}})})
	}
	return setups, p.notes, nil
}

func (p *planner) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(p.notes, text) {
		p.notes = append(p.notes, text)
	}
}

// ingressPlanner returns the changes that make the host accept a VIP's packets.
type ingressPlanner func(vip netip.Addr) ([]change, error)

func (p *planner) chooseIngressPlanner() (ingressPlanner, error) {
	switch {
	case p.Mode == DSR:
		return func(vip netip.Addr) ([]change, error) { return p.rpFilterChanges(vip), nil }, nil
	case p.Decap == Kernel:
		return p.deviceChanges, nil
	case p.Decap != BPF:
		missing := p.missingModules()
		if len(missing) == 0 {
			return p.deviceChanges, nil
		}
		p.note("This kernel lacks %s, so fwd's BPF decapsulator ends the tunnel.", strings.Join(missing, ", "))
	}
	return p.bpfChanges, p.checkBPF()
}

func (p *planner) rpFilterChanges(vip netip.Addr) (needs []change) {
	if vip.Is4() {
		for _, e := range p.ingress {
			needs = append(needs, change{Sysctl: looseRPFilter(e.name)})
		}
	}
	return needs
}

func (p *planner) checkBPF() error {
	if len(p.Balancers) == 0 {
		return fmt.Errorf("the BPF decapsulator ends mode %s here, and accepts only listed balancers: add --balancer with their addresses or networks", p.Mode)
	}
	for _, e := range p.ingress {
		if !e.ethernet {
			return fmt.Errorf("the BPF decapsulator needs Ethernet, which %s is not: name another --interface, or use --decap kernel", e.name)
		}
		if p.Mode == GUE {
			if err := checkUDPGRO(e.name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *planner) bpfChanges(vip netip.Addr) ([]change, error) {
	var rules []decap.Rule
	for _, prefix := range p.Balancers {
		rules = append(rules, decap.Rule{Tunnel: tunnels[p.Mode], Port: p.port(), Balancers: prefix, VIP: vip})
	}
	needs := p.rpFilterChanges(vip) // the inner packet arrives on the same interface as the outer one
	for _, e := range p.ingress {
		needs = append(needs, change{Qdisc: &qdisc{e.name}}, change{Filter: &filter{e.name, rules}})
	}
	return needs, nil
}

func (p *planner) missingModules() (missing []string) {
	if p.Mode == GUE && !hasModule(fouModule) && !fouLoaded() {
		missing = append(missing, fouModule)
	}
	for _, sender := range p.senders() {
		for _, vip := range p.VIPs {
			module := drivers[driverFor(p.Mode, sender.Addr(), vip)].module
			if !slices.Contains(missing, module) && !hasModule(module) {
				missing = append(missing, module)
			}
		}
	}
	return missing
}

// senders returns the prefixes that tunnel packets may come from: the listed balancers
// or, without a list, a /0 for each family in which the host has an address.
func (p *planner) senders() (senders []netip.Prefix) {
	if len(p.Balancers) > 0 {
		return p.Balancers
	}
	for _, e := range p.ingress {
		for _, addr := range e.addrs {
			senders = append(senders, netip.PrefixFrom(addr, 0).Masked())
		}
	}
	return senders
}

func (p *planner) deviceChanges(vip netip.Addr) (needs []change, err error) {
	p.note("The kernel's devices only receive. A UDP server that replies by the interface that a datagram came in by needs --decap bpf.")
	devices := map[device]bool{}
	for _, sender := range p.senders() {
		kind := driverFor(p.Mode, sender.Addr(), vip)
		locals, remote := p.endpoints(sender)
		if len(locals) == 0 {
			return nil, fmt.Errorf("no interface has an address that --balancer %s could send to: add one, or leave that family out", sender)
		}
		for _, local := range locals {
			if dev := (device{kind, local, remote}); !devices[dev] {
				devices[dev] = true
				needs = append(needs, change{Device: &dev})
			}
		}
		if p.Mode == GUE {
			needs = append(needs, change{GUEPort: &guePort{p.port(), sender.Addr().Is6()}})
		}
		if fallback := drivers[kind].fallback; remote.IsValid() && isUp(fallback) {
			p.note("%s is up, and accepts tunnel packets from any sender. Take it down if nothing else uses it.", fallback)
		}
	}
	switch {
	case len(devices) == 0:
		return nil, fmt.Errorf("a tunnel needs an address to end at, and %q has none: add one", p.Interfaces)
	case len(devices) > maxDevices:
		return nil, fmt.Errorf("that takes %d tunnel devices, and the limit is %d: use --decap bpf", len(devices), maxDevices)
	}
	return needs, nil
}

// endpoints returns the local and remote addresses of the tunnel devices that accept a
// sender. A device matches either one remote address or all of them, and in the second
// case it must have a local address.
func (p *planner) endpoints(sender netip.Prefix) (locals []netip.Addr, remote netip.Addr) {
	switch {
	case sender.IsSingleIP() && len(p.Interfaces) == 0:
		return []netip.Addr{{}}, sender.Addr()
	case sender.IsSingleIP():
		remote = sender.Addr()
	case len(p.Balancers) == 0:
		p.note("The tunnel accepts packets from any sender. List the balancers with --balancer to restrict it.")
	case sender.Bits() > 0:
		p.note("The kernel's devices cannot match a network such as %s, so the tunnel accepts packets from any sender. "+
			"List single addresses, or use --decap bpf.", sender)
	}
	for _, e := range p.ingress {
		for _, addr := range e.addrs {
			if addr.Is4() == sender.Addr().Is4() {
				locals = append(locals, addr)
			}
		}
	}
	return locals, remote
}
