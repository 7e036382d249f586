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
	"example.com/fwd/internal/xdp/nic"
)

const statusPatience = 10 * time.Second

type release struct{ major, minor int }

func (r release) before(major, minor int) bool {
	return r.major < major || r.major == major && r.minor < minor
}

func (e *exam) checkInstance(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	status, err := admin.Client{Socket: e.cfg.Admin.Socket}.Status(ctx)
	if e.stopped = errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED); e.stopped {
		e.ok("fwd", "not running at %s", e.cfg.Admin.Socket)
		return
	} else if err != nil {
		e.refusal(Warning, "fwd", err.Error())
		return
	}
	e.running = &status
	e.ok("fwd", "running as process %d", status.PID)
	if status.Config.LastError != "" {
		e.add(Warning, "fwd", "its latest reload was refused, so an older configuration is in force", "run `fwd reload`, which says why if it still refuses")
	}
	if revision := status.Config.RolledBackTo; revision != 0 {
		e.add(Warning, "fwd", fmt.Sprintf("it was rolled back to revision %d, which a reload, upgrade or restart would undo", revision),
			"copy that revision over the file (`fwd rollback --list` shows where it is), and reload")
	}
}

func (e *exam) checkKernel() {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	text := unix.ByteSliceToString(name.Release[:])
	_, _ = fmt.Sscanf(text, "%d.%d", &e.kernel.major, &e.kernel.minor) // an unreadable one counts as old
	if e.kernel.before(6, 1) {
		e.add(Fault, "kernel", fmt.Sprintf("Linux %s is too old", text), "use Linux 6.1 or later")
		return
	}
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		_ = unix.Close(fd)
		err = features.HaveProgramType(ebpf.XDP)
	}
	switch {
	case err == nil:
		e.ok("kernel", "Linux %s, with AF_XDP sockets and XDP programs", text)
	case errors.Is(err, unix.EPERM) && nic.CheckPrivileges() != nil:
		e.ok("kernel", "Linux %s", text)
	default:
		e.add(Fault, "kernel", fmt.Sprintf("AF_XDP sockets or XDP programs are not available: %v", err),
			"use a kernel with CONFIG_XDP_SOCKETS and CONFIG_BPF_SYSCALL; in a container, allow bpf(2) and AF_XDP")
	}
}

func (e *exam) checkPrivileges() {
	if err := nic.CheckPrivileges(); err != nil {
		e.refusal(Fault, "capabilities", err.Error())
		return
	}
	var (
		sets  [2]unix.CapUserData
		limit unix.Rlimit
	)
	// CheckPrivileges has just made the first call, and the second cannot fail.
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	_ = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit)
	if sets[0].Effective&(1<<unix.CAP_IPC_LOCK|1<<unix.CAP_SYS_RESOURCE) == 0 && limit.Cur != unix.RLIM_INFINITY {
		e.add(Warning, "capabilities", fmt.Sprintf("the packet buffers may not fit the %d KiB of memory that can be locked", limit.Cur>>10),
			"grant CAP_IPC_LOCK, or run `ulimit -l unlimited`")
		return
	}
	e.ok("capabilities", "this process has all that fwd needs")
}

func (e *exam) noteFirewall() {
	e.add(Note, "firewall", "netfilter does not see the services' traffic, except in mode http, so no nftables or iptables rule restricts it",
		"restrict clients with allow and deny in the file")
}
