package doctor

import (
	"strings"
	"testing"

	"github.com/safchain/ethtool"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/xdp/nic"
)

// These findings need features that a veth lacks. The e2e tests cover the rest.
func TestOffloadFindingsOfHardwareDevices(t *testing.T) {
	with := func(name string, switchable bool) nic.DeviceInfo {
		return nic.DeviceInfo{Name: "eth0", Offloads: map[string]ethtool.FeatureState{name: {Active: true, Available: switchable}}}
	}
	for _, test := range []struct {
		facts            nic.DeviceInfo
		faults, warnings int
		remedy           string
	}{
		{with("rx-vlan-hw-parse", true), 0, 0, ""},
		{with("rx-vlan-hw-parse", false), 1, 0, "untagged"},
		{with("rx-lro", true), 0, 1, "ethtool -K eth0 rx-lro off"},
	} {
		c := &checker{cfg: &config.Config{}}
		link := &fib.Link{Name: "eth0.7", VLAN: 7, Parent: fib.Device{Name: "eth0"}}
		c.checkOffloads(link, "copy", test.facts)
		report, remedies := c.report(), ""
		for _, finding := range report.Findings {
			remedies += finding.Remedy
		}
		if report.Faults != test.faults || report.Warnings != test.warnings || !strings.Contains(remedies, test.remedy) {
			t.Errorf("%+v: got %+v", test.facts, report)
		}
	}
}
