package lab_test

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

func TestHostsConnectAcrossASwitch(t *testing.T) {
	l := labtest.New(t)
	lan, err := l.AddSwitch("lan")
	labtest.Check(t, err)
	a, b := labtest.Host(t, l, "a"), labtest.Host(t, l, "b")
	for host, suffix := range map[*lab.Host]string{a: "1", b: "2"} {
		_, err := lan.Attach(host, "lab0", 2)
		labtest.Check(t, err)
		labtest.Check(t, host.AddAddress("lab0",
			netip.MustParsePrefix("192.0.2."+suffix+"/24"), netip.MustParsePrefix("2001:db8::"+suffix+"/64")))
	}
	for _, address := range []string{"192.0.2.2:80", "[2001:db8::2]:80"} {
		listener, err := b.Listen("tcp", address)
		labtest.Check(t, err)
		defer listener.Close()
		conn, err := a.Dial(t.Context(), "tcp", address)
		labtest.Check(t, err)
		labtest.Check(t, conn.Close())
	}
}

func TestConnectSetsQueuesOnBothEnds(t *testing.T) {
	l := labtest.New(t)
	a, b := labtest.Host(t, l, "a"), labtest.Host(t, l, "b")
	labtest.Check(t, lab.Connect(a, "lab0", b, "lab0", 3))
	for _, host := range []*lab.Host{a, b} {
		labtest.Check(t, host.WithLink("lab0", func(link netlink.Link) error {
			if attrs := link.Attrs(); attrs.NumRxQueues != 3 || attrs.NumTxQueues != 3 {
				t.Errorf("%s has %d receive and %d send queues, want 3", host.Name, attrs.NumRxQueues, attrs.NumTxQueues)
			}
			return nil
		}))
	}
}

func TestProcessRunsOnItsHostAndEndsWithTheLab(t *testing.T) {
	l := labtest.New(t)
	h := labtest.Host(t, l, "a")
	var want string
	labtest.Check(t, h.Do(func() (err error) {
		want, err = os.Readlink("/proc/thread-self/ns/net")
		return err
	}))
	got, err := h.Run(exec.Command("readlink", "/proc/self/ns/net"))
	labtest.Check(t, err)
	if own, _ := os.Readlink("/proc/thread-self/ns/net"); strings.TrimSpace(got) != want || want == own {
		t.Errorf("the process ran in %s; the host is %s and the test %s", got, want, own)
	}

	sleeper, err := h.Start(exec.Command("sleep", "60"))
	labtest.Check(t, err)
	labtest.Check(t, l.Close())
	select {
	case <-sleeper.Done():
	default:
		t.Error("the process outlived the lab")
	}
	if err := h.Do(func() error { return io.EOF }); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Do on a closed lab: %v", err)
	}
}

func TestHostRefusesDNSNamesAndGlobalSysctls(t *testing.T) {
	h := labtest.Host(t, labtest.New(t), "a")
	if _, err := h.Listen("tcp", net.JoinHostPort("localhost", "0")); err == nil || !strings.Contains(err.Error(), "literal") {
		t.Errorf("listening on a name: %v", err)
	}
	if err := h.Sysctl("kernel.no_such_key=1"); err == nil || !strings.Contains(err.Error(), "net.KEY") {
		t.Errorf("a sysctl outside net: %v", err)
	}
}
