package nic

import (
	"strings"
	"testing"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// None of these cards can be emulated. The limits are those of their drivers' source.
func TestNativeXDPRefusalHasARemedy(t *testing.T) {
	type channels = ethtool.Channels
	for _, c := range []struct {
		driver       string
		mtu          int
		channels     channels
		offload, vfs string
		want         string
	}{
		{"ena", 9001, channels{CombinedCount: 8, MaxCombined: 8}, "", "", "run `ip link set dev bond0 mtu 3498` and `ethtool -L eth0 combined 4` while fwd is stopped"},
		{"ena", 3498, channels{CombinedCount: 4, MaxCombined: 8}, "", "", "see `dmesg` for more"},
		{"gve", 1460, channels{RxCount: 2, TxCount: 2, MaxTx: 4}, hardwareGRO, "", "run `ethtool -K eth0 rx-gro-hw off`"},
		{"gve", 8896, channels{RxCount: 4, TxCount: 4, MaxTx: 4}, "", "", "run `ip link set dev bond0 mtu 2032` and `ethtool -L eth0 rx 2 tx 2` while fwd is stopped"},
		{"mlx5_core", 9000, channels{CombinedCount: 63, MaxCombined: 63}, lro, "", "run `ethtool -K eth0 rx-lro off`"},
		{"hv_netvsc", 1500, channels{}, lro, "", "run `ethtool -K eth0 rx-lro off`"},
		{"ixgbe", 9000, channels{}, lro, "0", "run `ip link set dev bond0 mtu 3050` and `ethtool -K eth0 rx-lro off`"},
		{"ixgbe", 1500, channels{}, "", "4", "run `echo 0 > /sys/bus/pci/devices/0000:3b:00.0/sriov_numvfs`"},
		{"ixgbe", 1500, channels{}, "", "0", "turn DCB off with `dcbtool sc eth0 dcb off`, or lower the MTU to 1500"},
		{"bnxt_en", 1500, channels{RxCount: 8, TxCount: 8}, "", "", "run `ethtool -L eth0 rx 0 tx 0 combined 8` while fwd is stopped"},
		{"bnxt_en", 1500, channels{CombinedCount: 8}, "", "", "turn header split off with `ethtool -G eth0 tcp-data-split off`, and check that there are spare TX rings"},
	} {
		d := &device{driver: ethtool.DrvInfo{Driver: c.driver, BusInfo: "0000:3b:00.0"}, channels: c.channels}
		d.Name, d.MTU, d.portInterface.Name = "eth0", c.mtu, "bond0"
		said := d.explainRefusal(unix.EINVAL, d.obstacles(map[string]ethtool.FeatureState{c.offload: {Active: true}}, c.vfs))
		if cause, remedy, _ := strings.Cut(said, "; "); remedy != c.want || !strings.Contains(cause, c.driver+" refuses native XDP: invalid argument") {
			t.Errorf("%+v: %s", c, said)
		}
	}
}
