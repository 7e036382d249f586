//go:build vm

// These tests run in the machines that `make test-vm` boots: those named TestVM
// on the oldest kernel, and those named TestCards on the newest. Starting a
// program there is slow, so each site serves both families.

package e2e

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// cablePool holds the free cables of a kind, as scripts/vm/boot numbers them. Each
// is two emulated cards wired to each other.
type cablePool chan byte

var (
	virtioCables, e1000Cables = newCablePool(0, 1), newCablePool(2)
	// The newest machine's. Its first virtio cards have one queue, and refuse zero-copy.
	plainVirtioCables, zeroCopyVirtioCables, vmxnet3Cables, igbCables = newCablePool(0), newCablePool(1), newCablePool(2), newCablePool(3, 4, 5, 6)
)

func newCablePool(numbers ...byte) cablePool {
	free := make(cablePool, len(numbers))
	for _, number := range numbers {
		free <- number
	}
	return free
}

// startWithoutPolling is start without polling by `fwd status`, which would slow fwd down.
func (r *rig) startWithoutPolling() {
	r.t.Helper()
	r.check(r.fwd.WriteConfig(r.config))
	r.check(r.fwd.Launch())
	awaitOutput(r.t, r.fwd.Process, "\tforwarding\t")
}

// useDefaultOffload runs fwd as installed. A site without Offload turns it off.
func (r *rig) useDefaultOffload() { delete(r.config.Dataplane, "offload") }

// farEnd names the other end of the balancer's cable.
const farEnd = "far0"

// unplugBalancer removes a veth of the balancer's, and returns its switch's host.
func (r *rig) unplugBalancer() *lab.Host {
	r.t.Helper()
	r.check(r.Balancer.WithLink(site.FirstLink, netlink.LinkDel))
	return r.Balancer.Port.Host
}

// connectCable gives the balancer one end of a cable as site.FirstLink, and a host
// the other as farEnd. Both are up, and return to the pool when the test ends.
func (r *rig) connectCable(kind cablePool, far *lab.Host) {
	r.t.Helper()
	r.connectCableAs(r.reserveCables(kind, 1)[0], site.FirstLink, far, farEnd)
}

// reserveMu is held while a test reserves several cables. Otherwise two tests
// could deadlock, each holding some of the cables that the other waits for.
var reserveMu sync.Mutex

func (r *rig) reserveCables(kind cablePool, n int) (taken []byte) {
	if n > 1 {
		reserveMu.Lock()
		defer reserveMu.Unlock()
	}
	for range n {
		cable := <-kind
		r.t.Cleanup(func() { kind <- cable })
		taken = append(taken, cable)
	}
	return taken
}

func (r *rig) connectCableAs(cable byte, near string, farHost *lab.Host, far string) {
	r.t.Helper()
	r.moveCard(net.HardwareAddr{0x52, 0x54, 0, 0, cable, 0}, r.Balancer.Host, near)
	r.moveCard(net.HardwareAddr{0x52, 0x54, 0, 0, cable, 1}, farHost, far)
	r.awaitUp(r.Balancer.Host, near)
	r.awaitUp(farHost, far)
}

// allLinks repeats a listing that a change on the host has interrupted.
func allLinks(ctx context.Context) (links []netlink.Link, err error) {
	err = lab.Await(ctx, time.Minute, func() (err error) {
		links, err = netlink.LinkList()
		return err
	})
	return links, err
}

func (r *rig) moveCard(mac net.HardwareAddr, to *lab.Host, name string) {
	r.t.Helper()
	links, err := allLinks(r.t.Context())
	r.check(err)
	at := slices.IndexFunc(links, func(l netlink.Link) bool { return bytes.Equal(l.Attrs().HardwareAddr, mac) })
	if at < 0 {
		r.t.Fatalf("no card has the address %s: run `make test-vm`", mac)
	}
	card := links[at]
	rename := func(name string) func(netlink.Link) error {
		return func(link netlink.Link) error { return netlink.LinkSetName(link, name) }
	}
	r.check(netlink.LinkSetNsFd(card, r.namespaceOf(to)))
	r.check(to.WithLink(card.Attrs().Name, rename(name)))
	r.check(to.SetUp(name))
	r.t.Cleanup(func() {
		r.finish() // while fwd still has its card
		r.fwd.Process = nil
		r.check(to.WithLink(name, netlink.LinkSetNoMaster))
		r.check(to.SetDown(name))
		r.setMTU(to, name, card.Attrs().MTU)
		r.check(to.SetMAC(name, mac))
		r.check(to.WithLink(name, rename(card.Attrs().Name)))
		r.check(to.WithLink(card.Attrs().Name, func(link netlink.Link) error { return netlink.LinkSetNsPid(link, 1) }))
	})
}

func (r *rig) awaitUp(host *lab.Host, name string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		return host.WithLink(name, func(link netlink.Link) error {
			if state := link.Attrs().OperState; state == netlink.OperDown || state == netlink.OperLowerLayerDown {
				return fmt.Errorf("it is %s", state)
			}
			return nil
		})
	})
}

// bridge makes an interface of a switch's host one of its ports.
func (r *rig) bridge(host *lab.Host, name string) {
	r.t.Helper()
	r.run(host, "ip", "link", "set", "dev", name, "master", "bridge", "up")
	r.awaitUp(host, name)
}

// expectService uses TCP and UDP in each family, with frames of the full size.
func (r *rig) expectService() {
	r.t.Helper()
	for _, r.family = range site.Families {
		r.transfer(r.web(), megabyte/10)
		r.expectAlive(r.open("udp", r.at(r.OnLinkVIP, backend.EchoPort)))
	}
}
