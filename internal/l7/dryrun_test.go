package l7

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.com/fwd/internal/config"
)

func TestDryRunFailsLikePrepareAndLeavesNothing(t *testing.T) {
	t.Parallel()
	r, dir := newFixture(t).serve("", "", server(t, named("a"))), t.TempDir()
	parse := func(listen, log string) *config.Config {
		cfg, err := config.Parse("f.yaml", fmt.Appendf(nil, "services: {web: {mode: http, listen: %q, access_log: %q, routes: {respond: {}}}}", listen, log))
		check(t, err)
		return cfg
	}
	// The fixture holds this port on 127.0.0.1, so no other test gets it on 127.0.0.2.
	free, log := strings.Replace(r.address, "127.0.0.1", "127.0.0.2", 1), filepath.Join(dir, "log")
	for range 2 { // the second finds the port free again
		check(t, r.DryRun(parse(free, log)))
	}
	if _, err := os.Stat(log); err == nil {
		t.Error("the log was created")
	}
	for _, cfg := range []*config.Config{parse(server(t, named("b")), log), parse(free, dir), parse(free, filepath.Join(dir, "none", "log"))} {
		vetted := r.DryRun(cfg)
		_, prepared := r.Prepare(cfg)
		if vetted == nil || prepared == nil || vetted.Error() != prepared.Error() {
			t.Errorf("Vet says %v, and Prepare says %v", vetted, prepared)
		}
	}
	expect(t, "the answer", r.client(1).get("/").body, "a")
}
