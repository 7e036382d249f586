package lab

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// Host is one network namespace.
type Host struct {
	Name string

	lab       *Lab
	namespace *os.File
}

// AddHost creates a host with only its loopback interface, which is up.
func (l *Lab) AddHost(name string) (*Host, error) {
	h := &Host{Name: name, lab: l}
	err := inNamespace(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		h.namespace, err = os.Open(threadNamespace)
		return err
	})
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("creating a network namespace needs root (in a container, --privileged): %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("create host %s: %w", name, err)
	}
	l.OnClose(h.namespace.Close)

	// A new namespace inherits some of the machine's settings, so set each one explicitly.
	err = h.Sysctl(
		"net.ipv4.ip_forward=0",
		"net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.default.rp_filter=0",
		"net.ipv4.conf.all.arp_ignore=0", "net.ipv4.conf.default.arp_ignore=0",
		"net.ipv4.conf.all.accept_redirects=0", "net.ipv4.conf.default.accept_redirects=0",
		"net.ipv6.conf.all.disable_ipv6=0", "net.ipv6.conf.default.accept_redirects=0",
		"net.ipv6.conf.all.accept_dad=0", "net.ipv6.conf.default.accept_dad=0",
		"net.ipv6.conf.default.accept_ra=0",
		"net.ipv6.conf.all.keep_addr_on_down=0", "net.ipv6.conf.default.keep_addr_on_down=0",
	)
	if err != nil {
		return nil, err
	}
	return h, h.SetUp("lo")
}

// Do runs f inside the host's namespace. Sockets that f opens, including netlink
// sockets, stay in that namespace. Goroutines that f starts run outside it.
func (h *Host) Do(f func() error) error {
	return inNamespace(func() error {
		return h.withNamespace(func(fd int) error { return netns.Set(netns.NsHandle(fd)) })
	}, f)
}

// withNamespace calls f with the namespace's descriptor. It fails once the lab is closed.
func (h *Host) withNamespace(f func(fd int) error) error {
	raw, err := h.namespace.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = f(int(fd)) }); closed != nil {
		return fmt.Errorf("host %s: %w", h.Name, os.ErrClosed)
	}
	return err
}

// inNamespace calls enter to move this thread to another network namespace, runs
// f, and moves the thread back.
func inNamespace(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	original, err := netns.GetFromPath(threadNamespace)
	if err != nil {
		return err
	}
	defer original.Close()
	if err := enter(); err != nil {
		return err
	}
	defer func() {
		if err := netns.Set(original); err != nil {
			// Going on would run unrelated goroutines in the wrong network.
			panic(fmt.Sprintf("lab: cannot leave a namespace: %v", err))
		}
	}()
	return f()
}

// Sysctl applies settings such as "net.ipv4.ip_forward=1". Only keys under
// net are accepted, because the others belong to the whole machine.
func (h *Host) Sysctl(settings ...string) error {
	return h.Do(func() error {
		for _, setting := range settings {
			key, value, ok := strings.Cut(setting, "=")
			if !ok || !strings.HasPrefix(key, "net.") {
				return fmt.Errorf("host %s: sysctl %q is not of the form net.KEY=VALUE", h.Name, setting)
			}
			if err := os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0); err != nil {
				return fmt.Errorf("host %s: %w", h.Name, err)
			}
		}
		return nil
	})
}
