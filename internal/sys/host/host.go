// Package host asks the kernel about the machine: its CPUs, memory, ephemeral ports and
// local addresses.
package host

import (
	"fmt"
	"math"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// ReadValue returns a file of /proc or /sys without the line break at its end.
func ReadValue(path string) (string, error) {
	text, err := os.ReadFile(path)
	return strings.TrimSpace(string(text)), err
}

// BootID identifies this boot of the kernel.
func BootID() (string, error) { return ReadValue("/proc/sys/kernel/random/boot_id") }

// KernelRelease is what `uname -r` prints.
func KernelRelease() string {
	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	return unix.ByteSliceToString(name.Release[:])
}

// EphemeralPorts is the range from which the kernel takes source ports, for
// both families. If that cannot be read, it is Linux's default.
func EphemeralPorts() (first, last uint16) {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	if _, err := fmt.Sscan(string(text), &first, &last); err != nil {
		return 32768, 60999
	}
	return first, last
}

// Memory is the size of the machine's RAM in bytes.
func Memory() int {
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return math.MaxInt
	}
	return int(info.Totalram) * int(info.Unit)
}
