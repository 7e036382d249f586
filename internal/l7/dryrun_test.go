package l7_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"example.com/fwd/internal/lab/loopback"
)

func TestDryRunFailsLikeAReloadAndLeavesNothing(t *testing.T) {
	t.Parallel()
	r, dir := newFixture(t).serve("", "", server(t, named("a"))), t.TempDir()
	file := func(listen, log string) string {
		return fmt.Sprintf("services: {web: {mode: http, listen: %q, access_log: %q, routes: {respond: {}}}}", listen, log)
	}
	free, log := loopback.FreeAddress(t), filepath.Join(dir, "log")
	for range 2 { // the second finds the port free again
		_, err := r.Write(file(free, log)).DryRun(t.Context())
		check(t, err)
	}
	if _, err := os.Stat(log); err == nil {
		t.Error("the log was created")
	}
	for _, text := range []string{file(server(t, named("b")), log), file(free, dir), file(free, filepath.Join(dir, "none", "log"))} {
		_, vetted := r.Write(text).DryRun(t.Context())
		if refused := r.Apply(text); vetted == nil || refused == nil || vetted.Error() != refused.Error() {
			t.Errorf("a dry run says %v, and a reload says %v", vetted, refused)
		}
	}
	expect(t, "the answer", r.client(1).get("/").body, "a")
}
