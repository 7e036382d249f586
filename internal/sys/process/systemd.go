package process

import (
	"bytes"
	"fmt"
	"os"
)

// NotifiesSystemd reports whether a process is known to run as a service that reports to systemd.
func NotifiesSystemd(pid int) bool {
	environment, _ := os.ReadFile(fmt.Sprintf("/proc/%d/environ", pid))
	return bytes.Contains(append([]byte{0}, environment...), []byte("\x00NOTIFY_SOCKET="))
}
