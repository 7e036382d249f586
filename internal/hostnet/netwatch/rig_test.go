package netwatch

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

var addr = netip.MustParseAddr

const mac0, mac1 = "02:00:00:00:aa:00", "02:00:00:00:aa:01"

// rig is a watcher on box, following eth0 and eth1.
//
//	box eth0 10.0.0.2 fd00::2 --- peer0 10.0.0.1 fd00::1 fe80::1 (mac0)
//	    eth1 10.0.1.2 fd01::2 --- peer1 10.0.1.1 fd01::1 fe80::1 (mac1)
type rig struct {
	*Watcher
	t     *testing.T
	box   *lab.Host
	peers [2]*lab.Host
	logs  *observer.ObservedLogs
}

func newRig(t *testing.T) *rig {
	labtest.RequireProgram(t, "ip")
	l := labtest.New(t)
	r := &rig{t: t, box: labtest.Host(t, l, "box")}
	labtest.Check(t, r.box.Sysctl("net.ipv6.conf.default.accept_dad=0", "net.ipv6.conf.all.keep_addr_on_down=-1"))
	for i, mac := range []string{mac0, mac1} {
		r.peers[i] = labtest.Host(t, l, fmt.Sprint("peer", i))
		labtest.Check(t, lab.Connect(r.box, fmt.Sprint("eth", i), r.peers[i], "eth0", 1))
		r.ip(r.box, fmt.Sprintf("addr add 10.0.%d.2/24 dev eth%[1]d; addr add fd0%[1]d::2/64 dev eth%[1]d", i))
		r.ip(r.peers[i], fmt.Sprintf("link set eth0 address %s; addr add 10.0.%d.1/24 dev eth0;"+
			"addr add fd0%[2]d::1/64 dev eth0 nodad; addr add fe80::1/64 dev eth0 nodad", mac, i))
	}
	return r
}

func (r *rig) start(refresh time.Duration) *rig {
	core, logs := observer.New(zap.DebugLevel)
	r.logs = logs
	labtest.Check(r.t, r.box.Do(func() (err error) {
		r.Watcher, err = Start(Options{Interfaces: []string{"eth0", "eth1"}, Refresh: refresh, Log: zap.New(core)})
		return err
	}))
	r.t.Cleanup(r.Close)
	return r
}

// ip runs commands separated by semicolons.
func (r *rig) ip(host *lab.Host, commands string) string {
	r.t.Helper()
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.ReplaceAll(commands, ";", "\n") + "\n")
	output, err := host.Run(cmd)
	labtest.Check(r.t, err)
	return output
}

func (r *rig) setBackendsAndWait(backends ...netip.Addr) {
	r.t.Helper()
	r.SetBackends(backends)
	r.await("every next hop", func() bool { return len(r.missing()) == 0 })
}

// missing lists the backends' next hops and the gateways that the table lacks.
func (r *rig) missing() (hops []fib.NextHop) {
	r.withLock(func() {
		r.publishLocked()
		hops = r.unresolvedLocked()
	})
	return hops
}

func (r *rig) expect(dst, description string) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if got := r.Table().Describe(addr(dst)); got != description {
			return fmt.Errorf("%s is %q, want %q", dst, got, description)
		}
		return nil
	})
}

func (r *rig) await(what string, condition func() bool) {
	r.t.Helper()
	labtest.Eventually(r.t, func() error {
		if !condition() {
			return fmt.Errorf("still waiting for %s", what)
		}
		return nil
	})
}

func (r *rig) logged(snippet string) int { return r.logs.FilterMessageSnippet(snippet).Len() }

// macFor looks a destination up as traffic would.
func (r *rig) macFor(dst netip.Addr, hash uint32) string {
	hop := r.Table().Lookup(dst, hash)
	return net.HardwareAddr(hop.MAC[:]).String()
}
