package config

import (
	"slices"
	"strings"
	"testing"
)

func TestAdminListen(t *testing.T) {
	without := mustParse(t, smallest)
	if without.Admin.Listen.IsValid() {
		t.Errorf("fwd listens on %s unasked", without.Admin.Listen)
	}
	for text, want := range map[string]string{
		"127.0.0.1:9470": "127.0.0.1:9470", "localhost:1": "127.0.0.1:1", ":9470": "[::]:9470",
		"0.0.0.0:80": "0.0.0.0:80", "[::1]:9470": "[::1]:9470", "[::ffff:10.0.0.1]:80": "10.0.0.1:80",
	} {
		cfg := mustParse(t, smallest+`admin: {listen: "`+text+`"}`)
		if got := cfg.Admin.Listen.String(); got != want || !slices.Equal(RestartKeys(without, cfg), []string{"admin.listen"}) {
			t.Errorf("%s: got %s and restart keys %v, want %s", text, got, RestartKeys(without, cfg), want)
		}
	}
	for text, want := range map[string]string{
		"9470": "ADDRESS:PORT", "127.0.0.1": "ADDRESS:PORT", "lb.example:80": "IP address", ":65536": "ADDRESS:PORT",
		"127.0.0.1:0": "port 0", "224.0.0.1:80": "multicast",
	} {
		if _, err := Parse("f", []byte(smallest+`admin: {listen: "`+text+`"}`)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
