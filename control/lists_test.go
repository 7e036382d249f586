//go:build !race

package control_test

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAShortListOfRangesCannotExhaustTheMemory(t *testing.T) {
	r := newRig(t, "", "")
	check(t, r.Apply(r.config("", "deny_file: "+r.WriteFile("deny", "192.0.2.1"))))
	var ranges strings.Builder
	for n := range 10_000 { // each is 190 prefixes
		fmt.Fprintf(&ranges, "2001:%x::1-2001:%[1]x:ffff:ffff:ffff:ffff:ffff:fffe\n", n)
	}
	r.WriteFile("deny", ranges.String())
	r.leaveRoom(unix.RLIMIT_DATA, "VmData", 60)
	if _, err := r.Reload(t.Context()); err == nil || !strings.Contains(err.Error(), "as far as the list fits") {
		t.Errorf("the ranges gave %v", err)
	}
	check(t, r.checkServedBy("a", "b"))
}
