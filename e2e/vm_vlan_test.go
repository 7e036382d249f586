//go:build vm

package e2e

import (
	"strconv"
	"testing"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/site"
)

// newTrunkRig is a two-armed site whose arms are VLANs of one cable, or of a
// veth if that is nil. It also returns the host at the far end.
//
//	front switch --- VLAN 10 ---+
//	                            +-- far0 ===== lab0 -- lab0.10, lab0.20: balancer
//	servers switch - VLAN 20 ---+
func newTrunkRig(t *testing.T, mode site.Mode, kind cablePool) (*rig, *lab.Host) {
	r := newRig(t, site.Options{Mode: mode, TwoArmed: true, Backends: 1}, site.IPv4)
	front, servers := r.unplugBalancer(), r.Backends[0].Port.Host
	r.check(r.Balancer.WithLink(site.SecondLink, netlink.LinkDel))
	if kind != nil {
		r.connectCable(kind, front)
	} else {
		r.check(lab.Connect(r.Balancer.Host, site.FirstLink, front, farEnd, r.Queues))
	}
	near := []string{r.addVLAN(r.Balancer.Host, site.FirstLink, 10), r.addVLAN(r.Balancer.Host, site.FirstLink, 20)}
	r.bridge(front, r.addVLAN(front, farEnd, 10))
	second := r.addVLAN(front, farEnd, 20)
	r.check(front.WithLink(second, func(link netlink.Link) error { return netlink.LinkSetNsFd(link, r.namespaceOf(servers)) }))
	r.bridge(servers, second)

	r.addressBalancer(near[0], site.FrontNet)
	r.addressBalancer(near[1], site.ServerNet)
	r.check(r.Balancer.Route(site.AnyNet, r.Router.Addrs))
	r.config = r.Config(site.Families...)
	r.config.Dataplane["interfaces"] = near
	r.useDefaultOffload()
	return r, front
}

func (r *rig) addVLAN(host *lab.Host, parent string, id int) (name string) {
	r.t.Helper()
	name = parent + "." + strconv.Itoa(id)
	r.run(host, "ip", "link", "add", "link", parent, "name", name, "up", "type", "vlan", "id", strconv.Itoa(id))
	return name
}

func TestVMVLANsOnVirtioWithOffload(t *testing.T) {
	r, _ := newTrunkRig(t, site.FullNAT, virtioCables)
	r.config.Dataplane["offload"] = true
	r.startWithoutPolling()
	r.expectOffload()
	r.expectService()
}

// An e1000 strips tags unless told not to, and has only generic XDP.
func TestVMVLANsOnACardThatStripsTags(t *testing.T) {
	r, _ := newTrunkRig(t, site.NAT, e1000Cables)
	expectStripping := func(when string, want bool) {
		r.withEthtool(r.Balancer.Host, func(tool *ethtool.Ethtool) error {
			features, err := tool.Features(site.FirstLink)
			if got := features["rx-vlan-hw-parse"]; got != want {
				t.Errorf("%s, rxvlan is %t", when, got)
			}
			return err
		})
	}
	expectStripping("before fwd", true)
	r.startWithoutPolling()
	expectStripping("under fwd", false)
	r.expectService()
	r.check(r.fwd.Stop())
	expectStripping("after fwd", true)
}

func TestVMVLANsOnVethNeedTXVLANOff(t *testing.T) {
	r, far := newTrunkRig(t, site.DSR, nil)
	r.startWithoutPolling()
	awaitOutput(t, r.fwd, "ethtool -K PEER txvlan off")
	r.withEthtool(far, func(tool *ethtool.Ethtool) error {
		return tool.Change(farEnd, map[string]bool{"tx-vlan-hw-insert": false})
	})
	r.expectService()
}
