// Package host asks the kernel about the machine: its CPUs, memory, ephemeral ports and
// local addresses.
package host

import (
	"fmt"
	"math"
	"os"

	"golang.org/x/sys/unix"
)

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
