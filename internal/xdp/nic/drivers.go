package nic

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/safchain/ethtool"

	"example.com/fwd/internal/sys/host"
)

// driverQuirks has facts from a driver's source code that the kernel does not report.
type driverQuirks struct {
	// The driver's conditions for native XDP:
	maxMTU           int
	halfTheChannels  bool     // at most half may be in use, as XDP needs the rest for sending
	combinedChannels bool     // RX-only and TX-only channels are refused
	refusedOffloads  []string // by the kernel's names
	refusesVFs       bool
	// otherRemedy is suggested for a refusal that none of those conditions explains.
	otherRemedy string

	// resetStopsProgram is set if a reset of the card stops the XDP program, which the
	// kernel goes on listing. A reset shows only as a loss of carrier.
	resetStopsProgram bool
	zeroCopyRemedy    string
	// overruns is the name, in `ethtool -S`, of the count of frames that found no
	// buffer.
	overruns string
	// runts is the name of the count of frames under 60 bytes. They are subtracted from
	// the errors: no service loses them, and an emulated NIC counts them as errors
	// although it delivers them.
	runts string
}

const (
	lro, hardwareGRO = "rx-lro", "rx-gro-hw"
	// onePageMTU is the limit of a driver without multi-buffer XDP.
	onePageMTU = 3498
)

var quirksByDriver = map[string]driverQuirks{
	"bnxt_en":   {combinedChannels: true, otherRemedy: "turn header split off with `ethtool -G NAME tcp-data-split off`, and check that there are spare TX rings"},
	"ena":       {maxMTU: onePageMTU, halfTheChannels: true},
	"gve":       {maxMTU: 2032, halfTheChannels: true, refusedOffloads: []string{lro, hardwareGRO}, otherRemedy: "run `ethtool -G NAME tcp-data-split off rx-buf-len 2048`", overruns: "rx_dropped"},
	"hv_netvsc": {refusedOffloads: []string{lro}},
	"i40e":      {overruns: "rx_dropped"},
	"ice":       {overruns: "rx_dropped"},
	"igb":       {maxMTU: 3046, runts: "rx_short_length_errors"},
	"igc":       {maxMTU: 1500},
	"ixgbe":     {maxMTU: 3050, refusedOffloads: []string{lro}, refusesVFs: true, otherRemedy: "turn DCB off with `dcbtool sc NAME dcb off`, or lower the MTU to 1500", overruns: "rx_no_dma_resources"},
	"mlx5_core": {refusedOffloads: []string{lro, hardwareGRO}, overruns: "rx_out_of_buffer"},
	"virtio_net": {
		otherRemedy:    "have the hypervisor let the guest switch its offloads (ctrl_guest_offloads=on), or turn them off",
		zeroCopyRemedy: "have the hypervisor give the card iommu_platform=on",
	},
	"vmxnet3": {maxMTU: 3492, resetStopsProgram: true, overruns: "  pkts rx OOB"},
}

// obstacle is a setting under which a driver refuses native XDP, with the command that
// changes it.
type obstacle struct{ cause, command string }

func (d *device) obstacles(offloads map[string]ethtool.FeatureState, vfs string) (found []obstacle) {
	add := func(cause, format string, limit uint32) {
		found = append(found, obstacle{cause, strings.NewReplacer("NAME", d.Name, "LIMIT", fmt.Sprint(limit)).Replace(format)})
	}
	quirks, c := quirksByDriver[d.driver.Driver], d.channels
	if d.lacks(featureRXSG) && !d.lacks(featureRedirect) {
		quirks.maxMTU = cmp.Or(quirks.maxMTU, onePageMTU)
	}
	if quirks.maxMTU != 0 && d.MTU > quirks.maxMTU {
		found = append(found, obstacle{fmt.Sprint("an MTU of ", d.MTU), fmt.Sprintf("ip link set dev %s mtu %d", d.portInterface.Name, quirks.maxMTU)})
	}
	for _, offload := range quirks.refusedOffloads {
		if offloads[offload].Active {
			add(offload, "ethtool -K NAME "+offload+" off", 0)
		}
	}
	switch {
	case quirks.halfTheChannels && 2*c.CombinedCount > c.MaxCombined:
		add("more than half of its channels in use", "ethtool -L NAME combined LIMIT", max(c.MaxCombined/2, 1))
	case quirks.halfTheChannels && (2*c.TxCount > c.MaxTx || c.RxCount != c.TxCount):
		add("more than half of its queues in use, or unequal numbers", "ethtool -L NAME rx LIMIT tx LIMIT", max(c.MaxTx/2, 1))
	case quirks.combinedChannels && c.RxCount+c.TxCount > 0:
		add("separate RX and TX channels", "ethtool -L NAME rx 0 tx 0 combined LIMIT", max(c.RxCount, 1))
	}
	if quirks.refusesVFs && vfs != "" && vfs != "0" {
		add("SR-IOV", "echo 0 > "+d.vfsFile(), 0)
	}
	return found
}

func (d *device) vfsFile() string {
	return path.Join("/sys/bus/pci/devices", d.driver.BusInfo, "sriov_numvfs")
}

func (k *kernel) obstacles(d *device) []obstacle {
	vfs, _ := host.ReadValue(d.vfsFile()) // absent for most devices
	return d.obstacles(k.offloads(d.Name), vfs)
}

// nativeConditions summarises the settings on which the driver's acceptance of native
// XDP depends. After a refusal, it is worth trying again only when this changes.
func (k *kernel) nativeConditions(d *device) string {
	if d.lacks(featureRedirect) && quirksByDriver[d.driver.Driver].maxMTU == 0 {
		return "no native XDP"
	}
	return fmt.Sprint(d.MTU, k.obstacles(d))
}

// explainRefusal adds the likely cause and a remedy to the kernel's error for native
// XDP, because many drivers give their reason only in the kernel log.
func (d *device) explainRefusal(reason error, obstacles []obstacle) string {
	refusal := fmt.Sprintf("the driver %s refuses native XDP: %v", cmp.Or(d.driver.Driver, d.Kind), reason)
	if len(obstacles) == 0 {
		remedy := "see `dmesg` for more"
		if d.lacks(featureRedirect) {
			remedy = "use a card whose driver has it"
		}
		return refusal + "; " + cmp.Or(strings.ReplaceAll(quirksByDriver[d.driver.Driver].otherRemedy, "NAME", d.Name), remedy)
	}
	var causes, commands []string
	for _, o := range obstacles {
		causes, commands = append(causes, o.cause), append(commands, o.command)
	}
	remedy := "run `" + strings.Join(commands, "` and `") + "`"
	if strings.Contains(remedy, "ethtool -L") {
		remedy += " while fwd is stopped" // the kernel refuses to remove a queue that has a socket
	}
	return fmt.Sprintf("%s, as it has %s; %s", refusal, strings.Join(causes, " and "), remedy)
}

func (d *device) explainStacked() string {
	switch d.stackKind {
	case "bond":
		return "fwd sends by a bond's members only where each flow keeps to one; use mode active-backup, 802.3ad or balance-xor"
	case "bridge":
		return "a bridge has only generic XDP; move its addresses and routes to the card, take that out of the bridge (`ip link set CARD nomaster`) and list it, " +
			"or if the host needs the bridge, set dataplane.xdp_mode to generic"
	case "":
		return "its frames come from another interface, such as a VF, and only generic XDP sees them all; turn accelerated networking off"
	}
	return fmt.Sprintf("a %s has only generic XDP; move its addresses to the card, bond or VLAN beneath it, and list that", d.stackKind)
}
