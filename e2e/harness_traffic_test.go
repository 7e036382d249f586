package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const (
	megabyte = 1_000_000
	// stallLimit ends a transfer or a program that hangs. It asserts no speed.
	stallLimit = 90 * time.Second
)

var protocols = []string{"tcp", "udp"}

func (r *rig) boundedContext() context.Context {
	ctx, cancel := context.WithTimeout(r.t.Context(), stallLimit)
	r.t.Cleanup(cancel)
	return ctx
}

// who makes one HTTP request from the client.
func (r *rig) who(to netip.AddrPort) backend.Identity {
	r.t.Helper()
	id, err := r.client.Who(r.t.Context(), to)
	r.check(err)
	return id
}

// spread makes n requests to the routed VIP and counts them by backend.
func (r *rig) spread(n int) map[string]int {
	r.t.Helper()
	counts, err := r.client.Spread(r.t.Context(), r.web(), n)
	r.check(err)
	return counts
}

// open starts an echo flow from the client. It closes with the test.
func (r *rig) open(protocol string, to netip.AddrPort) *backend.Flow {
	r.t.Helper()
	return r.openFrom(r.client, protocol, to)
}

func (r *rig) openFrom(client backend.Client, protocol string, to netip.AddrPort) *backend.Flow {
	r.t.Helper()
	flow, err := client.Open(r.t.Context(), protocol, to)
	if err != nil {
		r.t.Fatalf("%s from %s to %s: %v", protocol, client.Host.Name, to, err)
	}
	r.t.Cleanup(func() { flow.Close() })
	return flow
}

// openMany starts n flows to the echo service.
func (r *rig) openMany(protocol string, n int) (flows []*backend.Flow) {
	r.t.Helper()
	for range n {
		flows = append(flows, r.open(protocol, r.echo()))
	}
	return flows
}

// expectAlive makes a round trip on each flow, which must not have moved.
func (r *rig) expectAlive(flows ...*backend.Flow) {
	r.t.Helper()
	for _, flow := range flows {
		before := flow.Identity
		if err := flow.Echo(); err != nil {
			r.t.Fatalf("the flow in which %s broke: %v", before, err)
		}
		if flow.Identity != before {
			r.t.Fatalf("a flow moved: first %s, then %s", before, flow.Identity)
		}
	}
}

// impatientClient is for traffic that is expected to get no answer.
func (r *rig) impatientClient() backend.Client {
	return backend.Client{Host: r.Client.Host, Timeout: 250 * time.Millisecond}
}

// probe tries one UDP round trip through the routed VIP, and gives up quickly.
func (r *rig) probe() error {
	flow, err := r.impatientClient().Open(r.t.Context(), "udp", r.echo())
	if err != nil {
		return err
	}
	return flow.Close()
}

// forgetOnLinkVIP makes the router ask for it again, by ARP or NDP.
func (r *rig) forgetOnLinkVIP() {
	r.t.Helper()
	r.check(r.Router.WithLink(site.FirstLink, func(link netlink.Link) error {
		return netlink.NeighDel(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: r.OnLinkVIP[r.family].AsSlice()})
	}))
}

// transfer moves size bytes each way between the client and an address, and compares hashes.
func (r *rig) transfer(to netip.AddrPort, size int64) {
	r.t.Helper()
	ctx := r.boundedContext()
	download, err := r.client.StartDownload(ctx, to, 1, size)
	r.check(err)
	r.check(download.Finish())
	_, err = r.client.Upload(ctx, to, 2, size)
	r.check(err)
}

// repeat calls each step again and again on a goroutine of its own. The
// function it returns stops them, and fails the test if a step has failed.
func (r *rig) repeat(steps ...func() error) (stop func()) {
	ctx, cancel := context.WithCancel(r.boundedContext())
	var running sync.WaitGroup
	for _, step := range steps {
		running.Go(func() {
			for pace := time.Tick(2 * time.Millisecond); ctx.Err() == nil; <-pace {
				if err := step(); err != nil {
					r.t.Errorf("traffic in the background: %v", err)
					return
				}
			}
		})
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	r.t.Cleanup(stop)
	return stop
}

// list returns a listing by ip, which a change on the host may interrupt. Warnings
// are left out: ip looks at every named namespace of the machine, and complains
// of one that somebody is just making or removing.
func (r *rig) list(host *lab.Host, name string, args ...string) string {
	r.t.Helper()
	var listing strings.Builder
	labtest.Eventually(r.t, func() error {
		listing.Reset()
		cmd := exec.CommandContext(r.boundedContext(), name, args...)
		cmd.Stdout = &listing
		if warnings, err := host.Run(cmd); err != nil || strings.Contains(warnings, "Dump was interrupted") {
			return errors.Join(err, fmt.Errorf("%s on %s: %s", cmd, host.Name, warnings))
		}
		return nil
	})
	return listing.String()
}

// run runs a program on a host and returns its output.
func (r *rig) run(host *lab.Host, name string, args ...string) string {
	r.t.Helper()
	cmd := exec.CommandContext(r.boundedContext(), name, args...)
	output, err := host.Run(cmd)
	if err != nil {
		r.t.Fatalf("%s on %s: %v\n%s", cmd, host.Name, err, output)
	}
	return output
}
