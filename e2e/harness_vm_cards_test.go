//go:build vm

package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// cardRig is a one-armed site in which one fwd serves several modes at once, each
// with a VIP and a backend of its own, in both families.
type cardRig struct {
	*rig
	far  *lab.Host // the switch's
	vips []site.Addrs
	// link is the interface that fwd is given, and cards are the balancer's beneath it.
	link  string
	cards []string
}

// newCardRig leaves the balancer without an interface.
func newCardRig(t *testing.T, modes ...site.Mode) *cardRig {
	r := &cardRig{rig: newRig(t, site.Options{Mode: modes[len(modes)-1], Backends: 1}, site.IPv4), link: site.FirstLink}
	r.far = r.unplugBalancer()
	r.useDefaultOffload()
	r.check(r.Balancer.EnableForwarding())
	r.config.Dataplane["snat"], r.config.Dataplane["max_flows"] = r.SNAT.Strings(site.Families...), 5000
	r.config.Pools, r.config.Services = map[string]site.Keys{}, map[string]site.Keys{}
	for i, mode := range slices.Backward(modes) {
		if i < len(modes)-1 { // the site was built with the last one's backend
			r.Mode, r.VIP = mode, site.VIPNet.Host(byte(20+i))
			_, err := r.AddBackend()
			r.check(err)
		}
		r.vips = append(r.vips, r.VIP)
		r.config.Pools[string(mode)] = site.Keys{"backends": site.Addresses(r.Backends[len(r.Backends)-1:], site.Families...), "table_size": 251}
		for name, service := range r.Config(site.Families...).Services {
			listen := service["listen"].([]string)
			service["listen"], service["pool"] = []string{listen[0], listen[2]}, string(mode) // the routed VIP's
			r.config.Services[string(mode)+"-"+name] = service
		}
	}
	return r
}

// plugIn gives the balancer a card.
func (r *cardRig) plugIn(kind cablePool) {
	r.t.Helper()
	r.connectCable(kind, r.far)
	r.bridge(r.far, farEnd)
	r.cards = []string{site.FirstLink}
	r.configureBalancer(r.link)
}

// bond gives the balancer a bond of two cards.
//
//	            +-- card0 ===== card0-far --+
//	bond: lab0 -+                           +- far0: a bond, or under active-backup the switch itself
//	            +-- card1 ===== card1-far --+
func (r *cardRig) bond(mode string, kind cablePool) {
	r.t.Helper()
	cables, options := r.reserveCables(kind, 2), " type bond miimon 100 mode "+mode
	if mode != "active-backup" {
		options += " xmit_hash_policy layer3+4"
	}
	if mode == "802.3ad" {
		options += " lacp_rate fast"
	}
	r.ip(r.Balancer.Host, "link add "+r.link+" up"+options)
	if mode != "active-backup" {
		r.ip(r.far, "link add "+farEnd+" up"+options)
	}
	for i, cable := range cables {
		card := fmt.Sprint("card", i)
		r.cards = append(r.cards, card)
		r.connectCableAs(cable, card, r.far, card+"-far")
		r.enslave(r.Balancer.Host, card, r.link)
		if mode == "active-backup" {
			r.bridge(r.far, card+"-far")
		} else {
			r.enslave(r.far, card+"-far", farEnd)
		}
	}
	if mode != "active-backup" {
		r.bridge(r.far, farEnd)
	}
	r.awaitUp(r.Balancer.Host, r.link)
	r.configureBalancer(r.link)
}

func (r *rig) enslave(host *lab.Host, card, bond string) {
	r.t.Helper()
	r.check(host.SetDown(card))
	r.ip(host, "link set dev "+card+" master "+bond)
}

// allVIPs lists every mode's VIP, in both families, with a port.
func (r *cardRig) allVIPs(port uint16) (all []netip.AddrPort) {
	for _, vip := range r.vips {
		all = append(all, vip.Port(site.IPv4, port), vip.Port(site.IPv6, port))
	}
	return all
}

// awaitService waits for an XDP mode, and for the links to carry datagrams again,
// because many cards reset when a program is attached.
func (r *cardRig) awaitService(mode string) admin.Interface {
	r.t.Helper()
	link := r.awaitMode(mode)
	client := backend.Client{Host: r.Client.Host, Timeout: labtest.Timeout / 20}
	for _, to := range r.allVIPs(backend.EchoPort) {
		r.check(lab.Await(r.t.Context(), stallTimeout, func() error {
			flow, err := client.Open(r.t.Context(), "udp", to)
			if err != nil {
				return fmt.Errorf("%s: %w", to, err)
			}
			return flow.Close()
		}))
	}
	return link
}

// awaitBondMembers waits until the bond has that many members in all, and that many in use.
func (r *cardRig) awaitBondMembers(all, inUse int) (used []string) {
	r.t.Helper()
	r.awaitInterface(fmt.Sprintf("%d of %d members in use", inUse, all), func(link admin.Interface) bool {
		used = nil
		for _, member := range link.Members {
			if member.InUse {
				used = append(used, member.Name)
			}
		}
		return len(link.Members) == all && len(used) == inUse
	})
	return used
}

// expectTransfers moves checked data each way for every VIP, in frames of the full size.
func (r *cardRig) expectTransfers() {
	r.t.Helper()
	for _, to := range r.allVIPs(backend.HTTPPort) {
		r.transfer(to, megabyte/20)
	}
}

// openLongLivedFlows opens a connection, a UDP flow and a download for every VIP. The step that
// it returns uses them all with large packets.
func (r *cardRig) openLongLivedFlows() (step, finish func()) {
	r.t.Helper()
	var flows []*backend.Flow
	var downloads []*backend.Download
	client := backend.Client{Host: r.Client.Host, Timeout: stallTimeout}
	for _, to := range r.allVIPs(backend.EchoPort) {
		flows = append(flows, r.openFrom(client, "tcp", to), r.open("udp", to))
		download, err := r.client.StartDownload(r.t.Context(), netip.AddrPortFrom(to.Addr(), backend.HTTPPort), 7, megabyte/4)
		r.check(err)
		downloads = append(downloads, download)
	}
	steps := 0
	step = func() {
		r.t.Helper()
		steps++
		for _, flow := range flows {
			for range 10 { // which gets it into the cache, if there is one
				if err := flow.Exchange(patterned(steps, 1200)); err != nil {
					r.t.Fatalf("step %d, %s %s: %v", steps, flow.Conn.LocalAddr().Network(), flow.Identity, err)
				}
			}
		}
		for _, download := range downloads {
			r.check(download.Advance(megabyte / 50))
		}
	}
	return step, func() {
		r.t.Helper()
		for _, download := range downloads {
			r.check(download.Finish())
		}
	}
}

// runQuotedCommands runs the commands that a message gives between backquotes.
func (r *rig) runQuotedCommands(message string) {
	r.t.Helper()
	commands := regexp.MustCompile("`([^`]+)`").FindAllStringSubmatch(message, -1)
	if commands == nil {
		r.t.Fatalf("no command in %q", message)
	}
	for _, command := range commands {
		words := strings.Fields(command[1])
		r.run(r.Balancer.Host, words[0], words[1:]...)
	}
}

// driverFinding returns doctor's finding about the driver.
func (r *rig) driverFinding() string {
	r.t.Helper()
	for _, f := range (doctorRun{rig: r, flags: []string{"--timeout", "200ms"}}).report().Findings {
		if f.Check == "driver" {
			return f.Message + " -> " + f.Remedy
		}
	}
	r.t.Fatal("doctor says nothing of the driver")
	return ""
}
