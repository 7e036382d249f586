package backendhost

import (
	"bytes"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strconv"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	fouModule  = "fou"
	fouVersion = 1 // of its netlink family
)

// guePort is a UDP port on which the kernel decapsulates GUE (`ip fou`).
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

func (g *guePort) satisfied() (bool, error) {
	if !fouLoaded() {
		return false, nil
	}
	want := g.fou()
	ports, err := retryDump(func() ([]netlink.Fou, error) { return netlink.FouList(want.Family) })
	return slices.ContainsFunc(ports, func(p netlink.Fou) bool {
		return p.Family == want.Family && p.Port == want.Port && p.EncapType == want.EncapType
	}), err
}

func (g *guePort) apply() error {
	if !fouLoaded() { // unlike a tunnel driver, this module is not loaded on demand
		if output, err := exec.Command("modprobe", fouModule).CombinedOutput(); err != nil {
			return fmt.Errorf("load the module %s, or use --decap bpf: modprobe: %w %s", fouModule, err, bytes.TrimSpace(output))
		}
	}
	err := g.open()
	if errors.Is(err, unix.EADDRINUSE) {
		return errors.New("the UDP port is in use: choose another with --gue-port, and gue_port on the balancer")
	}
	return err
}

// open builds the request itself, because netlink.FouAdd always sends an inner
// protocol. For GUE that is 0, which kernels that validate it (such as 6.1) refuse.
func (g *guePort) open() error {
	family, err := netlink.FouFamilyId()
	if err != nil {
		return err
	}
	request := nl.NewNetlinkRequest(family, unix.NLM_F_ACK)
	request.AddRawData(slices.Concat(
		[]byte{netlink.FOU_CMD_ADD, fouVersion, 0, 0},
		nl.NewRtAttr(netlink.FOU_ATTR_PORT, nl.BEUint16Attr(g.Port)).Serialize(),
		nl.NewRtAttr(netlink.FOU_ATTR_TYPE, nl.Uint8Attr(netlink.FOU_ENCAP_GUE)).Serialize(),
		nl.NewRtAttr(netlink.FOU_ATTR_AF, nl.Uint8Attr(uint8(g.fou().Family))).Serialize()))
	_, err = request.Execute(unix.NETLINK_GENERIC, 0)
	return err
}

func (g *guePort) revert() error {
	if present, err := g.satisfied(); !present {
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
