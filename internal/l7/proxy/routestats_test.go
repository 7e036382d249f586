package proxy

import (
	"net/netip"
	"testing"

	"example.com/fwd/internal/config"
)

func TestARoutesSecretsAreNotDescribed(t *testing.T) {
	match := config.Match{Path: "/hook/bot123456:ABC-DEF1234ghIkl/send", Sources: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}
	if got, want := describeMatch(&match), "path /hook/…/send, source …"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
