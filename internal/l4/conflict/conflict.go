// Package conflict finds the VIPs and SNAT addresses that other hosts have.
//
// conflict.go asks and judges, and watch.go keeps a running fwd from taking such an address.
package conflict

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/hostaddr"
)

// Level says what to make of another host's having an address.
type Level uint8

// The levels.
const (
	Free     Level = iota
	Shared         // the configuration expects other balancers to have it
	Doubtful       // the host may be a balancer that the configuration does not name
	Certain
)

// Finding is the result for one address.
type Finding struct {
	Level   Level
	Addr    netip.Addr
	Link    string
	MAC     [6]byte // zero for a gateway that does not answer
	OnLink  bool    // neighbours ask for the address, so that two hosts cannot share it
	Gateway bool
}

// Holder names the other host.
func (f Finding) Holder() string {
	if f.MAC == [6]byte{} {
		return "this host's gateway"
	}
	text := fmt.Sprintf("%s on %s", net.HardwareAddr(f.MAC[:]), f.Link)
	if f.Gateway {
		text += ", this host's gateway"
	}
	return text
}

// Cause says who has the address.
func (f Finding) Cause() string {
	return fmt.Sprintf("the address %s is in use by %s", f.Addr, f.Holder())
}

// String gives the cause and the remedy.
func (f Finding) String() string {
	const override = "or set dataplane.take_addresses_in_use if fwd should have it anyway"
	switch {
	case f.Gateway:
		return f.Cause() + "; choose a free address"
	case f.Level == Doubtful:
		return f.Cause() + "; choose a free address, name that host in fleet.peers if it is a balancer, " + override
	}
	return f.Cause() + "; choose a free address, take it off that host, " + override
}

// Tolerated reports whether the address is in use, and a configuration wants it all the same.
// That never goes for a gateway's, since taking it would cut this host off.
func (f Finding) Tolerated(cfg *config.Config) bool {
	return f.Level >= Doubtful && cfg.Dataplane.TakeAddressesInUse && !f.Gateway
}

// Addresses lists the VIPs and SNAT addresses of a configuration, sorted.
func Addresses(cfg *config.Config) []netip.Addr {
	addrs := slices.Clone(cfg.Dataplane.SNAT)
	for _, service := range cfg.PacketTier().Services {
		for _, listen := range service.Listen {
			addrs = append(addrs, listen.Addr)
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// Find probes for addresses, which takes wait, and as long again if some host answers. An address
// whose link is down gets no finding.
func Find(ctx context.Context, cfg *config.Config, routes *fib.Table, addrs []netip.Addr, wait time.Duration) (map[netip.Addr]Finding, error) {
	found, gateways := map[netip.Addr]Finding{}, routes.Gateways()
	var probes []hostaddr.Question
	for _, addr := range addrs {
		at, onLink := routes.SubnetOf(addr)
		if !onLink && !gateways[addr] && cfg.Dataplane.ManageAddresses && (cfg.BGP != nil || cfg.Fleet != nil) {
			found[addr] = Finding{Addr: addr} // it is routed, and any node may have it
			continue
		}
		for i := range routes.Links {
			if link := &routes.Links[i]; link.Up && (i == at || !onLink) {
				probes = append(probes, hostaddr.Question{Link: link, Addr: addr})
				found[addr] = Finding{Addr: addr, OnLink: onLink}
			}
		}
		if gateways[addr] && !routes.IsLocal(addr) {
			found[addr] = Finding{Level: Certain, Addr: addr, OnLink: true, Gateway: true}
		}
	}
	claims, err := hostaddr.Ask(probes, wait)
	if err != nil || len(claims) == 0 {
		return found, err
	}
	w := newWitnesses(cfg, routes)
	if err := w.ask(ctx, claims, wait); err != nil {
		return found, err
	}
	for probe, all := range claims {
		for _, claim := range all {
			f := found[probe.Addr]
			if level := w.judge(probe, claim); level > f.Level || f.Gateway {
				f.Level, f.Link, f.MAC = max(level, f.Level), probe.Link.Name, claim.MAC
				found[probe.Addr] = f
			}
		}
	}
	return found, nil
}
