package backendhost

import (
	"bytes"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const fouModule = "fou"

// guePort is a UDP port on which the kernel takes GUE's header off.
type guePort struct {
	Port uint16 `json:"port"`
	IPv6 bool   `json:"ipv6"`
}

func (g *guePort) String() string {
	if g.IPv6 {
		return fmt.Sprintf("GUE port %d for IPv6", g.Port)
	}
	return fmt.Sprintf("GUE port %d for IPv4", g.Port)
}

func (g *guePort) fou() netlink.Fou {
	fou := netlink.Fou{Family: unix.AF_INET, Port: int(g.Port), EncapType: netlink.FOU_ENCAP_GUE}
	if g.IPv6 {
		fou.Family = unix.AF_INET6
	}
	return fou
}

func fouLoaded() bool {
	_, err := netlink.FouFamilyId()
	return err == nil
}

func (g *guePort) holds() (bool, error) {
	if !fouLoaded() {
		return false, nil
	}
	want := g.fou()
	ports, err := dump(func() ([]netlink.Fou, error) { return netlink.FouList(want.Family) })
	return slices.ContainsFunc(ports, func(p netlink.Fou) bool {
		return p.Family == want.Family && p.Port == want.Port && p.EncapType == want.EncapType
	}), err
}

func (g *guePort) apply() error {
	if !fouLoaded() { // unlike a device's driver, it does not load on demand
		if output, err := exec.Command("modprobe", fouModule).CombinedOutput(); err != nil {
			return fmt.Errorf("load the module %s, or use --decap bpf: modprobe: %w %s", fouModule, err, bytes.TrimSpace(output))
		}
	}
	err := netlink.FouAdd(g.fou())
	if errors.Is(err, unix.EADDRINUSE) {
		return errors.New("the UDP port is in use: choose another with --gue-port, and gue_port on the balancer")
	}
	return err
}

func (g *guePort) revert() error {
	if held, err := g.holds(); !held {
		return err
	}
	return netlink.FouDel(g.fou())
}

func (g *guePort) commands() (apply, revert []command) {
	port := command{"port", strconv.Itoa(int(g.Port))}
	if g.IPv6 {
		port = append(port, "-6")
	}
	return []command{{"modprobe", fouModule}, slices.Concat(command{"ip", "fou", "add"}, port, command{"gue"})},
		[]command{slices.Concat(command{"ip", "fou", "del"}, port)}
}
