package nic

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/xdp/xsk"
)

// The largest MTU for a small frame, a large frame and a multi-buffer packet.
const (
	smallFrameMTU = xsk.FramePayload - packet.EthernetSize - packet.VLANTagSize
	// A zero-copy driver also reserves room for a second VLAN tag and the FCS.
	largeFrameMTU = xsk.LargeFramePayload - packet.EthernetSize - 2*packet.VLANTagSize - 4
	maxMTU        = xsk.MaxPacket - packet.EthernetSize - packet.VLANTagSize
)

// modes has the socket options to try. A worker's sockets share a UMEM, so all devices
// must use the same mode.
type modes struct {
	copyMode xsk.Options
	// zeroCopy is tried before copyMode, if its ZeroCopy field is set. If the
	// configuration allows zero-copy but that field is unset, ruledOut says why.
	zeroCopy xsk.Options
	ruledOut string
}

func chooseModes(cfg *config.Dataplane, devices []*device, isGeneric func(*device) bool) (m modes) {
	mtu := 0
	for _, d := range devices {
		mtu = max(mtu, d.MTU)
	}
	generic := slices.IndexFunc(devices, isGeneric)
	// Generic XDP can see GSO and GRO packets, which are larger than the MTU.
	multiBuffer := (mtu > largeFrameMTU || generic >= 0) && xsk.HasMultiBuffer()
	m.copyMode = xsk.Options{MultiBuffer: multiBuffer, LargeFrames: mtu > smallFrameMTU, BusyPoll: cfg.BusyPoll}
	lacking := slices.IndexFunc(devices, func(d *device) bool { return d.lacks(featureZeroCopy) })
	switch {
	case cfg.XDPMode == config.XDPCopy || cfg.XDPMode == config.XDPGeneric:
	case generic >= 0:
		m.ruledOut = fmt.Sprintf("zero-copy needs native XDP on every interface, and %s has generic XDP; see the reason given for it", devices[generic].Name)
	case lacking >= 0:
		m.ruledOut = devices[lacking].explainNoZeroCopy(unix.EOPNOTSUPP, false)
	case cfg.Offload == config.OffloadOn:
		// In zero-copy mode the cache would need a new page for each packet, and virtio loses them.
		m.ruledOut = "dataplane.offload needs copy mode; set it to auto for zero-copy"
	default:
		m.zeroCopy = xsk.Options{ZeroCopy: true, LargeFrames: true, MultiBuffer: multiBuffer, BusyPoll: cfg.BusyPoll}
	}
	return m
}

// explainNoZeroCopy says why a device refuses zero-copy, and suggests a remedy.
func (d *device) explainNoZeroCopy(reason error, multiBuffer bool) string {
	name := cmp.Or(d.driver.Driver, d.Kind)
	remedy := cmp.Or(quirksByDriver[name].zeroCopyRemedy, "see `dmesg` for more")
	switch {
	case errors.Is(reason, unix.EOPNOTSUPP) && multiBuffer:
		remedy = fmt.Sprintf("run `ip link set dev %s mtu %d`", d.portInterface.Name, largeFrameMTU)
	case errors.Is(reason, unix.EOPNOTSUPP):
		return fmt.Sprintf("the driver %s of %s has no zero-copy; only a card with another driver would cure that", name, d.Name)
	case errors.Is(reason, unix.ENOBUFS):
		remedy = memlockRemedy
	case !d.AdminUp:
		remedy = fmt.Sprintf("run `ip link set dev %s up`", d.Name)
	}
	return fmt.Sprintf("the driver %s of %s refuses zero-copy: %v; %s", name, d.Name, reason, remedy)
}

const memlockRemedy = "grant CAP_IPC_LOCK, or raise the memlock limit (ulimit -l)"

func (d *device) explainBind(err error) error {
	remedy := "check that its driver works with AF_XDP, or set dataplane.xdp_mode to generic"
	switch {
	case errors.Is(err, unix.EAFNOSUPPORT):
		remedy = "use a kernel built with CONFIG_XDP_SOCKETS"
	case errors.Is(err, unix.ENOBUFS):
		remedy = memlockRemedy
	case errors.Is(err, unix.EBUSY):
		remedy = "stop the other program that has an AF_XDP socket on that queue"
	}
	return fmt.Errorf("interface %s: %w; %s", d.Name, err, remedy)
}
