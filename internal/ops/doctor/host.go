package doctor

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/sys/host"
	"example.com/fwd/internal/xdp/nic"
)

const statusTimeout = 10 * time.Second

func (c *checker) checkInstance(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	status, err := admin.Client{Socket: c.cfg.Admin.Socket}.Status(ctx)
	c.stopped = errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED)
	if c.stopped {
		c.addOK("fwd", "not running at %s", c.cfg.Admin.Socket)
		return
	} else if err != nil {
		c.addError(Warning, "fwd", err.Error())
		return
	}
	c.running = &status
	c.addOK("fwd", "running as process %d", status.PID)
	if status.Config.LastError != "" {
		c.add(Warning, "fwd", "its latest reload was refused, so an older configuration is in force", "run `fwd reload`, which says why if it still refuses")
	}
	if revision := status.Config.RolledBackTo; revision != 0 {
		c.add(Warning, "fwd", fmt.Sprintf("it was rolled back to revision %d, which a reload, upgrade or restart would undo", revision),
			"copy that revision over the file (`fwd rollback --list` shows where it is), and reload")
	}
}

func (c *checker) checkKernel() {
	text := host.KernelRelease()
	var major, minor int
	_, _ = fmt.Sscanf(text, "%d.%d", &major, &minor) // a version that does not parse counts as too old
	if major < 6 || major == 6 && minor < 1 {
		c.add(Fault, "kernel", fmt.Sprintf("Linux %s is too old", text), "use Linux 6.1 or later")
		return
	}
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		_ = unix.Close(fd)
		err = features.HaveProgramType(ebpf.XDP)
	}
	switch {
	case err == nil:
		c.addOK("kernel", "Linux %s, with AF_XDP sockets and XDP programs", text)
	case errors.Is(err, unix.EPERM) && nic.CheckPrivileges() != nil:
		c.addOK("kernel", "Linux %s", text)
	default:
		c.add(Fault, "kernel", fmt.Sprintf("AF_XDP sockets or XDP programs are not available: %v", err),
			"use a kernel with CONFIG_XDP_SOCKETS and CONFIG_BPF_SYSCALL; in a container, allow bpf(2) and AF_XDP")
	}
}

func (c *checker) checkPrivileges() {
	if err := nic.CheckPrivileges(); err != nil {
		c.addError(Fault, "capabilities", err.Error())
		return
	}
	var (
		sets  [2]unix.CapUserData
		limit unix.Rlimit
	)
	// Capget has just succeeded in CheckPrivileges, and Getrlimit cannot fail.
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	_ = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit)
	if sets[0].Effective&(1<<unix.CAP_IPC_LOCK|1<<unix.CAP_SYS_RESOURCE) == 0 && limit.Cur != unix.RLIM_INFINITY {
		c.add(Warning, "capabilities", fmt.Sprintf("the packet buffers may not fit the %d KiB of memory that can be locked", limit.Cur>>10),
			"grant CAP_IPC_LOCK, or run `ulimit -l unlimited`")
		return
	}
	c.addOK("capabilities", "this process has all that fwd needs")
}

func (c *checker) noteFirewall() {
	c.add(Note, "firewall", "netfilter does not see the services' traffic, except in the modes http and tcp, so no nftables or iptables rule restricts it",
		"restrict clients with allow and deny in the file")
	c.add(Note, "clients", "this host's own connections to a VIP, as by curl, stay on loopback and are refused, except in the modes http and tcp",
		"try the services from another host")
}
