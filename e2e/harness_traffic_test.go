package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

const (
	megabyte = 1_000_000
	// stallTimeout ends a transfer or a program that hangs. It asserts no speed.
	stallTimeout = 90 * time.Second
)

var protocols = []string{"tcp", "udp"}

func (r *rig) boundedContext() context.Context {
	ctx, cancel := context.WithTimeout(r.t.Context(), stallTimeout)
	r.t.Cleanup(cancel)
	return ctx
}

// identify makes one HTTP request from the client.
func (r *rig) identify(to netip.AddrPort) backend.Identity {
	r.t.Helper()
	id, err := r.client.Identify(r.t.Context(), to)
	r.check(err)
	return id
}

// countByBackend makes n requests to the routed VIP and counts them by backend.
func (r *rig) countByBackend(n int) map[string]int {
	r.t.Helper()
	counts, err := r.client.CountByBackend(r.t.Context(), r.web(), n)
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

// shortTimeoutClient is for traffic that is expected to get no answer.
func (r *rig) shortTimeoutClient() backend.Client {
	return backend.Client{Host: r.Client.Host, Timeout: 250 * time.Millisecond}
}

// tryUDPEcho tries one UDP round trip through the routed VIP, and gives up quickly.
func (r *rig) tryUDPEcho() error {
	flow, err := r.shortTimeoutClient().Open(r.t.Context(), "udp", r.echo())
	if err != nil {
		return err
	}
	return flow.Close()
}

// flushOnLinkVIPNeighbour makes the router ask for it again, by ARP or NDP.
func (r *rig) flushOnLinkVIPNeighbour() {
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

// runListing runs a command that lists with ip, and retries if a change on the
// host interrupted the dump. It leaves out standard error, because ip looks at
// every named namespace of the machine and warns of any that is just being made or
// removed.
func (r *rig) runListing(host *lab.Host, name string, args ...string) string {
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

func (r *rig) requestOnce() error {
	_, err := r.client.Identify(r.t.Context(), r.web())
	return err
}

func (r *rig) openTCPAndUDP() []*backend.Flow {
	return append(r.openMany("tcp", 6), r.openMany("udp", 6)...)
}

func (r *rig) startDownload() *backend.Download {
	r.t.Helper()
	download, err := r.client.StartDownload(r.boundedContext(), r.web(), 7, 30*megabyte)
	r.check(err)
	r.check(download.Advance(megabyte))
	return download
}

// echoInTurn returns a step that makes a round trip on the next of the flows.
func echoInTurn(flows []*backend.Flow) func() error {
	turn := 0
	return func() error {
		turn++
		return flows[turn%len(flows)].Echo()
	}
}

// clientAt gives the client's host one more address in its subnet.
func (r *rig) clientAt(n byte) backend.Client {
	r.t.Helper()
	addr := site.ClientNet.Host(n)[r.family]
	r.check(r.Client.AddAddress(site.FirstLink, netip.PrefixFrom(addr, site.ClientNet[r.family].Bits())))
	return backend.Client{Host: r.Client.Host, Source: netip.AddrPortFrom(addr, 0)}
}

func (r *rig) clientFrom(port uint16) backend.Client {
	return backend.Client{Host: r.Client.Host, Source: r.at(r.Client.Addrs, port)}
}

// expectUnanswered fails unless a new flow gets no answer, for this reason.
func (r *rig) expectUnanswered(client backend.Client, protocol, reason string) {
	r.t.Helper()
	before := r.status().Drops[reason]
	client.Timeout = r.shortTimeoutClient().Timeout
	if _, err := client.Open(r.t.Context(), protocol, r.echo()); !os.IsTimeout(err) {
		r.t.Fatalf("%s from %s: %v, want no answer", protocol, client.Source.Addr(), err)
	}
	r.awaitStatus("a drop as "+reason, func(s admin.Status) bool { return s.Drops[reason] > before })
}

// expectReset sends nothing, and reads each connection until it ends with a reset.
func (r *rig) expectReset(ends ...net.Conn) {
	r.t.Helper()
	for _, conn := range ends {
		r.check(conn.SetDeadline(time.Now().Add(labtest.Timeout)))
		if _, err := io.Copy(io.Discard, conn); !errors.Is(err, syscall.ECONNRESET) {
			r.t.Fatalf("the connection from %s to %s ended with %v, want a reset", conn.LocalAddr(), conn.RemoteAddr(), err)
		}
	}
}

// expectResetWithoutData expects a reset before any data. It sends nothing, so
// only a reset with the exact sequence number can end the connection.
func (r *rig) expectResetWithoutData(flow *backend.Flow) {
	r.t.Helper()
	r.check(flow.Conn.SetDeadline(time.Now().Add(labtest.Timeout)))
	if _, err := flow.Conn.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		r.t.Errorf("the silent client got %v, want a reset", err)
	}
}

func (r *rig) abort(conn net.Conn) {
	r.t.Helper()
	r.check(errors.Join(conn.(*net.TCPConn).SetLinger(0), conn.Close()))
}

// startServer runs the backends' standard server on a host until the test ends.
func (r *rig) startServer(host *lab.Host) {
	r.t.Helper()
	server := backend.NewServer(host)
	r.t.Cleanup(server.Kill)
	r.check(server.Start())
}
