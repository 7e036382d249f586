package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// The addresses of every uplink, so that only the link tells two routers or nodes apart.
const routerLinkLocal, nodeLinkLocal = "fe80::1", "fe80::2"

// addUplink runs a cable from a member to a port of the router, with link-local addresses only.
func (r *fleetRig) addUplink(m *site.Member, name, port string) {
	r.t.Helper()
	for _, host := range []*lab.Host{m.Host, r.Router.Host} {
		r.check(host.Sysctl("net.ipv6.conf.default.addr_gen_mode=1")) // none of its own making
	}
	r.check(lab.Connect(m.Host, name, r.Router.Host, port, 1))
	r.bringUp(m.Host, name, nodeLinkLocal)
	r.bringUp(r.Router.Host, port, routerLinkLocal)
}

// bringUp also gives an interface its address, which it forgets when it is taken down.
func (r *fleetRig) bringUp(host *lab.Host, name, linkLocal string) {
	r.t.Helper()
	r.check(host.SetUp(name))
	if _, err := os.Stat(r.frrDir()); err == nil && host == r.Router.Host {
		// zebra reads links and addresses from two sockets, and drops the address of a link that it has yet to hear of.
		labtest.Eventually(r.t, func() error {
			if shown := r.vtysh("show interface"); !strings.Contains(shown, name+" is up, line protocol is up") {
				return errors.New(shown)
			}
			return nil
		})
	}
	r.check(host.AddAddress(name, netip.MustParsePrefix(linkLocal+"/64")))
}

// ipOn runs commands of ip, which semicolons separate.
func (r *fleetRig) ipOn(host *lab.Host, commands string) string {
	r.t.Helper()
	cmd := exec.CommandContext(r.t.Context(), "ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.ReplaceAll(commands, ";", "\n") + "\n")
	output, err := host.Run(cmd)
	if err != nil {
		r.t.Fatalf("ip %s: %v\n%s", commands, err, output)
	}
	return output
}

var routeDevice = regexp.MustCompile(`dev (\S+)`)

// awaitPorts waits until the router's kernel sends the VIPs out of exactly these ports.
func (r *fleetRig) awaitPorts(ports ...string) {
	r.t.Helper()
	for _, family := range r.families {
		labtest.Eventually(r.t, func() error {
			var got []string
			route := r.ipOn(r.Router.Host, "route show table all "+r.VIP[family].String())
			for _, match := range routeDevice.FindAllStringSubmatch(route, -1) {
				got = append(got, match[1])
			}
			slices.Sort(got)
			if !slices.Equal(got, ports) {
				return fmt.Errorf("the router should send %s out of %v, and has: %s", r.VIP[family], ports, route)
			}
			return nil
		})
	}
}

// expectRequestsServed sends enough requests to take every way to the VIPs.
func (r *fleetRig) expectRequestsServed() {
	r.t.Helper()
	for _, family := range r.families {
		_, err := r.client.CountByBackend(r.t.Context(), r.VIP.Port(family, backend.HTTPPort), 20)
		r.check(err)
	}
}

// routeChanges returns what the router's kernel does to the routes to the VIPs during an event.
func (r *fleetRig) routeChanges(event func()) (seen []netlink.RouteUpdate) {
	r.t.Helper()
	changes, done := make(chan netlink.RouteUpdate, 256), make(chan struct{})
	defer close(done)
	r.check(r.Router.Do(func() error { return netlink.RouteSubscribe(changes, done) }))
	event()
	for len(changes) > 0 {
		if change := <-changes; change.Dst != nil && slices.Contains(r.VIP.Strings(r.families...), change.Dst.IP.String()) {
			seen = append(seen, change)
		}
	}
	return seen
}

func (r *fleetRig) expectRoutesStay(event func()) {
	r.t.Helper()
	if changes := r.routeChanges(event); changes != nil {
		r.t.Errorf("the router's routes changed: %v", changes)
	}
}

// fleetManualSample returns the one block of code in docs/fleet.md that has some text.
func (r *fleetRig) fleetManualSample(text string) string {
	r.t.Helper()
	manual, err := os.ReadFile("../docs/fleet.md")
	r.check(err)
	blocks := regexp.MustCompile("(?ms)^```\\w*\n(.*?)^```").FindAllStringSubmatch(string(manual), -1)
	blocks = slices.DeleteFunc(blocks, func(block []string) bool { return !strings.Contains(block[1], text) })
	if len(blocks) != 1 {
		r.check(errors.New("the manual should have one sample with " + text))
	}
	return blocks[0][1]
}
