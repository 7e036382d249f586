package backendhost

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/sys/host"
)

// ingressInterface is an interface on which the balancer's packets may arrive.
type ingressInterface struct {
	name     string
	ethernet bool
	addrs    []netip.Addr
}

// findIngress returns the request's ingress interfaces. It fails if the host cannot
// hold the VIPs.
func findIngress(r Request) (ingress []ingressInterface, err error) {
	links, err := retryDump(netlink.LinkList)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	var names []string
	for _, link := range links {
		attrs := link.Attrs()
		up := attrs.Flags&net.FlagUp != 0
		if attrs.Name == loopback {
			if !up {
				return nil, errors.New("the loopback interface is down: run `ip link set lo up`")
			}
			continue
		}
		e := ingressInterface{name: attrs.Name, ethernet: attrs.EncapType == "ether"}
		e.addrs, err = addressesOf(link, unix.IFA_F_TEMPORARY)
		if err != nil {
			return nil, err
		}
		for _, vip := range r.VIPs {
			if slices.Contains(e.addrs, vip) {
				return nil, fmt.Errorf("--vip %s is an address of %s, where this host would answer in the balancer's place: remove it there", vip, e.name)
			}
		}
		names = append(names, e.name)
		if slices.Contains(r.Interfaces, e.name) || len(r.Interfaces) == 0 && up && e.ethernet && len(e.addrs) > 0 {
			ingress = append(ingress, e)
		}
	}
	for _, name := range r.Interfaces {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("--interface %q is not one that a balancer can reach: this host has %q", name, names)
		}
	}
	if len(ingress) == 0 {
		return nil, errors.New("no Ethernet interface is up and has an address: configure the network first, or name one with --interface")
	}
	return ingress, nil
}

// hasModule reports whether a kernel module is loaded, built in or installed, without
// loading it. Built-in tunnel drivers appear in /sys/module too, because they have
// parameters.
func hasModule(name string) bool {
	if _, err := os.Stat("/sys/module/" + name); err == nil {
		return true
	}
	for _, index := range []string{"modules.dep", "modules.builtin"} {
		text, _ := os.ReadFile(filepath.Join("/lib/modules", host.KernelRelease(), index))
		if strings.Contains(string(text), "/"+name+".ko") {
			return true
		}
	}
	return false
}

// checkUDPGRO refuses an interface on which GRO merges GUE datagrams before tc sees
// them, because a filter cannot split them again.
func checkUDPGRO(name string) error {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer tool.Close()
	features, err := tool.Features(name)
	if err != nil {
		return fmt.Errorf("read the offloads of %s: %w", name, err)
	}
	for _, feature := range []string{"rx-udp-gro-forwarding", "rx-gro-list"} {
		if features[feature] {
			return fmt.Errorf("%s merges UDP datagrams, which the decapsulator cannot undo: run `%s`", name, command{"ethtool", "-K", name, feature, "off"})
		}
	}
	return nil
}
