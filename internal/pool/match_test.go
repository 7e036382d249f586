package pool

import (
	"strings"
	"testing"
	"testing/synctest"

	"example.com/fwd/internal/config"
)

func TestResolveAddsThePort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, web("192.0.2.1:80", "192.0.2.2:80", "192.0.2.2:81", "192.0.2.3", "192.0.2.3:80", "[2001:db8::1]:80"))
		for typed, want := range map[string]string{
			"192.0.2.1": "192.0.2.1:80", "192.0.2.3": "192.0.2.3", "2001:DB8:0::1": "[2001:db8::1]:80", "[2001:db8::1]": "[2001:db8::1]:80",
			"Gone.test.": "gone.test:80", "192.0.2.1:81": "192.0.2.1:81", "192.0.2.": "192.0.2.", "": "",
		} {
			if got, err := r.Resolve("web", typed, []string{"gone.test:80"}); got != want || err != nil {
				t.Errorf("%q is %q, %v; want %q", typed, got, err, want)
			}
		}
		_, err := r.Resolve("web", "192.0.2.2", nil)
		wantError(t, err, "choose 192.0.2.2:80 or 192.0.2.2:81")
	})
}

func TestWarningOfTheLastBackend(t *testing.T) {
	const v6 = "2001:db8::1"
	for name, c := range map[string]struct {
		change func(*config.Pool)
		drain  []string
		want   string
	}{
		"one is left":      {func(*config.Pool) {}, []string{a}, ""},
		"IPv4":             {func(*config.Pool) {}, []string{a, b}, "no healthy IPv4 backend"},
		"IPv6":             {func(*config.Pool) {}, []string{v6}, "no healthy IPv6 backend"},
		"all":              {func(*config.Pool) {}, []string{a, b, v6}, "no healthy backend"},
		"weight 0":         {func(p *config.Pool) { p.Backends[1].Weight = 0 }, []string{a}, "no healthy IPv4 backend"},
		"a backup is left": {func(p *config.Pool) { p.Backends[1].Priority = 1 }, []string{a}, ""},
		"a tunnel":         {func(p *config.Pool) { p.Tunnels = &config.TunnelUse{} }, []string{a, b}, ""},
	} {
		synctest.Test(t, func(t *testing.T) {
			p := web(a, b, v6)
			c.change(&p)
			r := start(t, p)
			for _, backend := range c.drain {
				r.must(r.Drain("web", backend))
			}
			if got := r.Warning("web"); !strings.Contains(got, c.want) || c.want == "" && got != "" {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
		})
	}
}
