package config

import (
	"errors"
	"strings"
	"testing"
	"unicode"
)

// assertInvariants checks what holds for any input: a usable Config, or errors of one
// line each that point into the file and give a remedy.
func assertInvariants(t *testing.T, data []byte) {
	t.Helper()
	cfg, err := Parse("fwd.yaml", data)
	if err != nil {
		errs, _ := errors.AsType[Errors](err)
		if cfg != nil || len(errs) == 0 || len(errs) > MaxErrors+1 {
			t.Fatalf("got %v and %d errors for %q", cfg, len(errs), data)
		}
		for _, e := range errs[:min(len(errs), MaxErrors)] {
			if e.At.Line < 1 || strings.ContainsFunc(e.Message, unicode.IsControl) || !strings.Contains(e.Message, "; ") {
				t.Fatalf("malformed error %q for %q", e, data)
			}
		}
		return
	}
	pools := map[string]Pool{}
	for _, p := range cfg.Pools {
		pools[p.Name] = p
	}
	for _, s := range cfg.Services {
		if len(s.Listen) == 0 || s.Mode == "" || s.Protocol == "" || !hasDestination(&s, pools) {
			t.Fatalf("incomplete service %+v for %q", s, data)
		}
	}
	if (len(cfg.Services) == 0) != (cfg.Etcd != nil) || !cfg.HasDataplane() && len(cfg.PacketTier().Services) > 0 {
		t.Fatalf("incomplete configuration for %q", data)
	}
}

func hasDestination(s *Service, pools map[string]Pool) bool {
	complete := func(name string) bool { return len(pools[name].Backends) > 0 && pools[name].Policy != "" }
	if s.Proxy == nil {
		return complete(s.Pool)
	}
	for _, r := range s.Proxy.Routes {
		if r.Pools == nil && r.Redirect == nil && r.Respond == nil {
			return false
		}
		for _, share := range r.Pools {
			if !complete(share.Pool) || !new(pools[share.Pool]).Proxied() {
				return false
			}
		}
	}
	return len(s.Proxy.Routes) > 0
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(smallestJSON))
	f.Add([]byte(withPool("health:\n      type: !!str udp\n      ? send\n      : |\n        a")))
	for _, path := range examplePaths(f) {
		f.Add([]byte(readText(f, path)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if strings.Contains(string(data), "_file") {
			t.Skip("would read a file of the fuzzer's choice")
		}
		assertInvariants(t, data)
	})
}

func TestTruncatedExamplesKeepTheInvariants(t *testing.T) {
	for _, path := range examplePaths(t) {
		data := []byte(readText(t, path))
		for end := range data {
			assertInvariants(t, data[:end])
		}
	}
}

// The manual promises this of JSON, and of a file that ends in its interfaces.
func TestCutOffFilesAreRefused(t *testing.T) {
	_, rest, _ := strings.Cut(smallest, "[eth0]\n")
	for _, text := range []string{smallestJSON, rest + "dataplane:\n  max_flows: 1000\n  interfaces: [eth0, eth1]"} {
		mustParse(t, text)
		for end := range len(text) {
			_ = mustFail(t, text[:end])
		}
	}
}
