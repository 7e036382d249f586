package nic

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// CheckPrivileges names the capabilities that the process lacks for Open.
func CheckPrivileges() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read the process's capabilities: %w", err)
	}
	has := func(capability int) bool { return sets[capability/32].Effective>>(capability%32)&1 != 0 }
	var missing []string
	for _, need := range []struct {
		name string
		met  bool
	}{
		{"CAP_NET_RAW", has(unix.CAP_NET_RAW)},
		{"CAP_NET_ADMIN", has(unix.CAP_NET_ADMIN)},
		{"CAP_BPF", has(unix.CAP_BPF) || has(unix.CAP_SYS_ADMIN)},
		// Without it the verifier refuses to step over a header of variable size.
		{"CAP_PERFMON", has(unix.CAP_PERFMON) || has(unix.CAP_SYS_ADMIN)},
	} {
		if !need.met {
			missing = append(missing, need.name)
		}
	}
	if missing != nil {
		return fmt.Errorf("missing privileges: %s; run as root, or grant these capabilities and CAP_IPC_LOCK", strings.Join(missing, ", "))
	}
	return nil
}
