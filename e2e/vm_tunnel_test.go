//go:build vm

package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/hostnet/backendhost"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/site"
)

// catchAll matches the devices that a driver adds to every host when it loads.
var catchAll = regexp.MustCompile(`(?m)^(tunl|sit|ip6tnl|gre|gretap|erspan|ip6gre)0@.*\n`)

// backendState is all that `fwd backend` may change.
func (r *rig) backendState(b *site.Backend) string {
	r.t.Helper()
	return catchAll.ReplaceAllString(r.runListing(b.Host, "sh", "-c", `ip -br address; ip fou show 2>/dev/null
		cd /proc/sys/net/ipv4/conf && cat all/arp_* all/rp_filter lab0/rp_filter`), "")
}

// Each site has a backend for each way to set one up, and carries each family inside each.
func TestVMKernelTunnels(t *testing.T) {
	t.Parallel()
	for mode, drivers := range map[site.Mode][]string{
		site.IPIP: {"ip6tnl", "ipip", "sit"},
		site.GRE:  {"gre", "ip6gre"},
		site.GUE:  {"ip6tnl", "ipip", "sit"},
	} {
		t.Run(string(mode), func(t *testing.T) {
			r := newRig(t, site.Options{Mode: mode, Backends: 4}, site.IPv4)
			listed, open, scripted := r.Backends[0], r.Backends[1], r.Backends[2] // the last keeps the site's BPF decapsulator
			before := map[*site.Backend]string{}
			for _, b := range []*site.Backend{listed, open, scripted} {
				r.check(b.Do(func() error {
					_, err := backendhost.Host{StateDir: r.StateDir}.Undo("", nil)
					return err
				}))
				r.check(b.Sysctl("net.ipv4.conf.all.rp_filter=1"))
				before[b] = r.backendState(b)
			}

			fwdBackend := func(b *site.Backend, flags ...string) string {
				vips := strings.Join(r.VIP.Strings(site.Families...), ",")
				return r.run(b.Host, binary, append([]string{"backend", "--state-dir", r.StateDir, "--mode", string(mode), "--vip", vips}, flags...)...)
			}
			balancers := "--balancer=" + strings.Join(r.TunnelSource().Strings(site.Families...), ",")
			fwdBackend(listed, balancers)
			expectText(t, fwdBackend(listed, balancers), "Nothing to change")
			expectText(t, fwdBackend(open), "from any sender")
			r.runSetupScript(scripted.Host, fwdBackend(scripted, balancers, "--dry-run"))

			r.config = r.Config(site.Families...)
			r.config.Services["udp-echo"] = r.Service("udp", boundEchoPort, site.Families...)
			for _, b := range r.Backends {
				r.serveBoundEcho(b)
			}
			for _, outer := range site.Families {
				r.pool()["backends"] = site.Addresses(r.Backends, outer)
				r.startWithoutPolling()
				for _, r.family = range site.Families {
					r.expectEveryBackend("tcp", r.echo())
					r.expectEveryBackend("udp", r.at(r.VIP, boundEchoPort))
				}
				r.check(r.fwd.Stop())
			}

			for b := range before {
				r.expectReceivedBy(b, drivers)
			}
			for _, b := range []*site.Backend{listed, open} {
				fwdBackend(b, "--undo")
				if got := r.backendState(b); got != before[b] {
					t.Errorf("--undo left %s with\n%s\nand it had\n%s", b.Name, got, before[b])
				}
			}
		})
	}
}

const boundEchoPort = 5007

// serveBoundEcho answers UDP from sockets bound to the VIP. The standard server
// replies by the interface that a datagram came in by, which cannot work when
// that is one of the kernel's tunnel devices.
func (r *rig) serveBoundEcho(b *site.Backend) {
	r.t.Helper()
	for _, family := range site.Families {
		server := r.VIP.Port(family, boundEchoPort)
		conn, err := b.ListenPacket("udp", server.String())
		r.check(err)
		r.t.Cleanup(func() { conn.Close() })
		go func() {
			for payload := make([]byte, 1500); ; {
				size, client, err := conn.ReadFrom(payload)
				if err != nil {
					return
				}
				id := backend.Identity{Name: b.Name, Client: client.(*net.UDPAddr).AddrPort(), Server: server}
				_, _ = conn.WriteTo(fmt.Appendf(nil, "%s\n%s", id, payload[:size]), client)
			}
		}()
	}
}

// expectEveryBackend opens flows until each backend has answered one. Over TCP
// each also gets more than fits a frame, so that the tunnel's MTU matters.
func (r *rig) expectEveryBackend(protocol string, to netip.AddrPort) {
	r.t.Helper()
	size := map[string]int{"tcp": 20_000, "udp": 1001}[protocol]
	reached := map[string]bool{}
	for flows := 0; len(reached) < len(r.Backends); flows++ {
		if flows == 200 {
			r.t.Fatalf("%s to %s reached only %v", protocol, to, reached)
		}
		flow := r.open(protocol, to)
		if flow.Client != flow.Local() || flow.Server != to {
			r.t.Fatalf("%s from %s to %s: %s", protocol, flow.Local(), to, flow.Identity)
		}
		if !reached[flow.Name] {
			r.check(flow.Exchange(bytes.Repeat([]byte{'x'}, size)))
		}
		reached[flow.Name] = true
	}
}

// expectReceivedBy checks that devices of just these drivers have taken packets, without an error.
func (r *rig) expectReceivedBy(b *site.Backend, drivers []string) {
	r.t.Helper()
	var links []netlink.Link
	r.check(b.Do(func() (err error) {
		links, err = allLinks(r.t.Context())
		return err
	}))
	var busy []string
	for _, link := range links {
		name, counted := link.Attrs().Name, link.Attrs().Statistics
		if strings.HasPrefix(name, "fwd") && counted.RxPackets > 0 {
			busy = append(busy, link.Type())
		}
		if counted.RxErrors > 0 {
			r.t.Errorf("%s of %s counted %d errors", name, b.Name, counted.RxErrors)
		}
	}
	slices.Sort(busy)
	if !slices.Equal(busy, drivers) {
		r.t.Errorf("on %s the packets went through %q, want %q", b.Name, busy, drivers)
	}
}
