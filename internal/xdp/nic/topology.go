package nic

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"github.com/safchain/ethtool"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/sys/host"
)

// topology is the links and the devices that carry them, at one moment.
type topology struct {
	links   []fib.Link
	all     []rtnl.Interface
	devices []*device
	faults  map[uint8]error // by port: why some of its traffic is not served
}

// device is an interface whose queues carry a port.
type device struct {
	rtnl.Interface
	port          uint8
	portInterface rtnl.Interface // the device's bond, or the device itself
	inUse         bool           // frames may be sent on it
	driver        ethtool.DrvInfo
	// stackKind is the kind of the interface that makes the device Stacked: its own or,
	// for a VLAN, its parent's.
	stackKind string

	channels ethtool.Channels
	queues   int // the number of RX queues
	// twoWayQueues is how many of those have a TX queue too. A socket on one of the
	// others binds and receives, but silently sends nothing.
	twoWayQueues int
	// features has the XDP feature bits of netdev.go, which Linux reports from 6.3.
	features      uint64
	featuresKnown bool
}

// readTopology reads the current state of the known links and their devices. It
// changes nothing.
func (k *kernel) readTopology(known []fib.Link) (topology, error) {
	all, err := k.Links()
	if err != nil {
		return topology{}, err
	}
	slices.SortFunc(all, func(a, b rtnl.Interface) int { return cmp.Compare(a.Name, b.Name) })
	t := topology{links: rtnl.ResolveLinks(known, all), all: all, faults: map[uint8]error{}}
	for number, link := range t.links {
		if link.Missing {
			t.setFault(link.Port, fmt.Errorf("interface %s does not exist; fwd takes it up again when it is back", link.Name))
			continue
		}
		portInterface, _ := rtnl.ByIndex(all, link.Device().Index)
		t.setFault(link.Port, k.checkLink(&t, link, &portInterface))
		if int(link.Port) != number {
			continue // another link has the same devices
		}
		if !portInterface.IsHashingBond() {
			d := &device{Interface: portInterface, port: link.Port, portInterface: portInterface, inUse: true, stackKind: portInterface.Kind}
			if parent, visible := rtnl.ByIndex(all, portInterface.Lower); visible && portInterface.Kind == "vlan" {
				d.stackKind = parent.Kind
			}
			t.devices = append(t.devices, k.inspect(d))
			continue
		}
		for _, member := range all {
			if member.Master == portInterface.Index {
				t.devices = append(t.devices, k.inspect(&device{Interface: member, port: link.Port, portInterface: portInterface, inUse: portInterface.SendsBy(&member)}))
			}
		}
	}
	return t, nil
}

func (k *kernel) inspect(d *device) *device {
	d.driver, _ = k.ethtool.DriverInfo(d.Name) // not every driver reports these
	d.channels, _ = k.ethtool.GetChannels(d.Name)
	d.queues, d.twoWayQueues = d.RxQueues, min(d.RxQueues, d.TxQueues)
	if c := d.channels; c.RxCount+c.CombinedCount > 0 {
		d.queues = int(c.RxCount + c.CombinedCount)
		d.twoWayQueues = min(d.queues, max(int(c.TxCount+c.CombinedCount), 1))
	}
	if k.netdev != nil {
		d.features, d.featuresKnown = k.netdev.xdpFeatures(d.Index)
	}
	return d
}

// lacks reports whether the driver is known not to have a feature.
func (d *device) lacks(feature uint64) bool { return d.featuresKnown && d.features&feature == 0 }

// standby reports whether the device's bond would drop what it receives.
func (d *device) standby() bool {
	return d.Index != d.portInterface.Index && d.portInterface.Bond.Mode == rtnl.ActiveBackup && !d.Member.Active
}

// setFault sets a port's fault, unless it already has one. fault may be nil.
func (t *topology) setFault(port uint8, fault error) {
	if t.faults[port] == nil {
		t.faults[port] = fault
	}
}

func (t *topology) devicesOf(port uint8) []*device {
	return slices.DeleteFunc(slices.Clone(t.devices), func(d *device) bool { return d.port != port })
}

// chooseCPUs returns a CPU for each worker. A worker needs a TX queue on every device,
// so the device with the fewest queues limits the number of workers.
func (t *topology) chooseCPUs(listed []int) ([]int, error) {
	for _, cpu := range listed {
		if err := host.OnCPUs([]int{cpu}, func() error { return nil }); err != nil {
			return nil, fmt.Errorf("dataplane.cpus has CPU %d, which is absent, offline or outside this process's cpuset; list others, or none", cpu)
		}
	}
	most := t.minTwoWayQueues()
	if len(listed) > 0 {
		return listed[:min(len(listed), most)], nil
	}
	allowed, err := host.AllowedCPUs()
	var cards []string
	for _, d := range t.devices {
		cards = append(cards, d.driver.BusInfo)
	}
	return host.ChooseCPUs(os.DirFS("/sys"), allowed, cards, most), err
}

func (t *topology) minTwoWayQueues() int {
	const emptyBondQueues = 16 // the bonding driver's default, assumed until the bond has members
	if len(t.devices) == 0 {
		return emptyBondQueues
	}
	return slices.MinFunc(t.devices, func(a, b *device) int { return a.twoWayQueues - b.twoWayQueues }).twoWayQueues
}
