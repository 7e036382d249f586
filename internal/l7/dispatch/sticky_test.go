package dispatch

import (
	"testing"
)

// Browsers hold these values through upgrades, and show them to any node.
func TestStickyTokensAreStable(t *testing.T) {
	for address, want := range map[string]string{
		"10.0.0.21:8080":      "U6yRFCBtQkkmfj982yqpf5rb",
		"[2001:db8::21]:8080": "QwM4coF__kuWSeRl7KEIC8bV",
	} {
		if got := stickyToken([]byte("0123456789abcdef0123456789abcdef"), "app", address); got != want {
			t.Errorf("%s has the token %s, and had %s", address, got, want)
		}
	}
}
