package nic

import (
	"github.com/safchain/ethtool"

	"example.com/fwd/internal/fib"
)

// Facts is what can be learned of a device without attaching to it.
type Facts struct {
	Driver               string
	Queues, TwoWayQueues int // as in Port
	Veth                 bool
	MultiBuffer          bool // its MTU needs that
	Ours                 bool // a fwd's program is attached
	// The next three are known only if Advertised, which takes Linux 6.3.
	Advertised                       bool
	Native, ZeroCopy, TakesXDPFrames bool
	// Offloads go by the kernel's names.
	Offloads map[string]ethtool.FeatureState
}

// Survey changes nothing. Its error is the one that Open would give.
func Survey(device fib.Device, earlier Traces) (Facts, error) {
	port, err := inspect(device, earlier.of(device.Index))
	if err != nil {
		return Facts{}, err
	}
	facts := Facts{Driver: "unknown", Queues: port.Queues, TwoWayQueues: port.TwoWayQueues, Veth: port.veth, MultiBuffer: port.jumbo, Ours: port.predecessor != 0}
	if tool, err := ethtool.NewEthtool(); err == nil {
		defer tool.Close()
		if driver, err := tool.DriverName(device.Name); err == nil {
			facts.Driver = driver
		}
		facts.Offloads, _ = tool.FeaturesWithState(device.Name) // none, if the driver will not say
	}
	if kernel, err := dialNetdev(); err == nil {
		defer kernel.Close()
		var features uint64
		features, facts.Advertised = kernel.xdpFeatures(device.Index)
		facts.Native, facts.ZeroCopy, facts.TakesXDPFrames = features&redirects != 0, features&zeroCopy != 0, features&takesXDPFrames != 0
	}
	return facts, nil
}
