package pool

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
)

func TestEveryKindOfDrainEndsOnTime(t *testing.T) {
	weightless := withChecks(a, b)
	weightless.Backends[1].Weight = 0
	for cause, file := range map[string]config.Pool{"operator": withChecks(a, b), "weight": weightless, "removed": withChecks(a)} {
		synctest.Test(t, func(t *testing.T) {
			r := start(t, withChecks(a, b))
			r.setFlows(b, 2)
			deadline := time.Now().Add(time.Minute)
			for range 59 {
				r.apply(file)
				if cause == "operator" {
					r.must(r.Drain("web", b))
				}
				r.advance(time.Second)
				r.wantState(b, Draining, "draining")
			}
			r.wantServing(a)
			if got := r.backend(b); got.DrainReason != cause || !got.DrainDeadline.Equal(deadline) {
				t.Errorf("%s: %+v", cause, got)
			}
			r.advance(time.Second)
			r.wantState(b, Ended, "draining")
			r.member(b).Load.Active.Store(0)
			r.wantState(b, Ended, "drained")
		})
	}
}

func TestADeadlineIsShortenedButNeverExtended(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, web(a, b))
		r.setFlows(b, 1)
		p := web(a)
		for _, timeout := range []time.Duration{time.Minute, 10 * time.Second, time.Hour} {
			p.DrainTimeout = timeout
			r.apply(p)
			r.advance(3 * time.Second)
		}
		r.wantState(b, Draining, "draining")
		r.advance(time.Second)
		r.wantState(b, Ended, "draining")
	})
}

func TestABackendThatDiesWhileItDrainsIsEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := start(t, withChecks(a, b))
		r.advance(time.Second)
		r.setFlows(a, 1)
		r.setFlows(b, 1)
		r.apply()
		r.set(silent, a)
		r.set(refusing, b)
		r.advance(4 * time.Second)
		r.wantState(a, Ended, "draining")
		r.wantState(b, Failing, "draining")
		r.setFlows(a, 0)
		r.setFlows(b, 0)
		r.advance(pollInterval)
		if r.member(a) != nil || len(r.current().Pools) != 0 || len(r.Status(nil)) != 0 {
			t.Errorf("left over: %+v", r.Status(nil))
		}
	})
}

func TestDrainsSurviveRestartsUntilTheBackendLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "state")
		r := startIn(t, dir, web(a, b, c))
		r.must(r.Enable("web", a))
		if _, err := os.Stat(dir); err == nil {
			t.Error("the folder was made before it was needed")
		}
		for _, addr := range []string{a, b, c} {
			r.must(r.Drain("web", addr))
		}
		r.must(r.Enable("web", a))
		r.apply(web(a, b))
		for path, want := range map[string]os.FileMode{dir: 0o700, filepath.Join(dir, drainFileName): 0o600} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
				t.Errorf("%s: %v, %v", path, info, err)
			}
		}
		r.Close()
		r.advance(40 * time.Second)

		r = startIn(t, dir, web(a, b, c))
		r.wantServing(a, c)
		r.wantState(b, Draining, "drained")
		r.advance(20 * time.Second)
		r.wantState(b, Ended, "drained")
	})
}

func stateWith(t *testing.T, content []byte) string {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, drainFileName), content, 0o600); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestDrainFileV1RoundTrips(t *testing.T) {
	sample, err := os.ReadFile("testdata/drains-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	d := loadDrains(stateWith(t, sample), zap.NewNop())
	d.path, d.written = filepath.Join(t.TempDir(), drainFileName), nil
	if err := d.save(); err != nil {
		t.Fatal(err)
	}
	if written, _ := os.ReadFile(d.path); string(written) != string(sample) {
		t.Errorf("wrote %s", written)
	}
	synctest.Test(t, func(t *testing.T) {
		startIn(t, stateWith(t, sample), web(a+":8080", b+":8080")).wantServing(a)
	})
}

func TestAnUnusableFileIsSetAside(t *testing.T) {
	for _, content := range []string{"", `{"version": 1, "dra`, `{"version": 2, "drains": 7}`, `{}`, `{"version": 1, "drains": [null]}`} {
		synctest.Test(t, func(t *testing.T) {
			r := startIn(t, stateWith(t, []byte(content)), web(a, b))
			r.wantServing(a, b)
			aside, _ := r.logs.All()[0].ContextMap()["moved_to"].(string)
			r.must(r.Drain("web", a))
			if kept, err := os.ReadFile(aside); err != nil || string(kept) != content {
				t.Errorf("%q was kept as %q, %v", content, kept, err)
			}
		})
	}
}

func FuzzParseDrains(f *testing.F) {
	f.Add([]byte(`{"version":1,"drains":[{"pool":"p","backend":"b","target":"t","since":"2026-01-01T00:00:00Z","deadline":"2026-01-01T00:00:00Z"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, _ := parseDrains(data)
		for _, dr := range list {
			if dr.Target == "" || dr.Deadline.IsZero() {
				t.Errorf("accepted %+v", dr)
			}
		}
	})
}

func TestADrainThatCannotBeSavedStillApplies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		blocked := filepath.Join(stateWith(t, nil), drainFileName)
		r := startIn(t, blocked, web(a, b))
		wantError(t, r.Drain("web", a), "192.0.2.1 is draining, but a restart would undo that")
		r.advance(0)
		r.wantServing(b)

		r.must(os.Remove(blocked))
		r.must(r.Drain("web", a))
		startIn(t, blocked, web(a, b)).wantServing(b)
	})
}

func TestNamingABackend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := web(append(many(12), "[2001:DB8:0::1]:80", a+":8080", b)...)
		p.Backends[14].Weight = 0
		r := start(t, p)
		for _, spelling := range []string{"[2001:DB8:0::1]:80", " [2001:db8::1]:080 "} {
			if got := r.backend(spelling); got.Name != "[2001:DB8:0::1]:80" || got.Address != "[2001:db8::1]:80" {
				t.Errorf("%q is %+v", spelling, got)
			}
		}
		r.must(r.Drain("web", "[2001:db8::1:0]"))
		wantError(t, r.Drain("wbe", a), `no pool is named "wbe"; choose from web`)
		wantError(t, r.Drain("web", a), `pool web has no backend "192.0.2.1"; choose from 192.0.2.1:8080, 192.0.2.2, `)
		wantError(t, r.Enable("web", "\x1b"), `no backend "\x1b"`)
		wantError(t, r.Enable("web", strings.Repeat("x", 1<<20)), "and 5 more")
		wantError(t, r.Enable("web", b), "its weight is 0")

		r.setFlows(b, 1)
		r.apply(web(a))
		r.must(r.Drain("web", b))
		wantError(t, r.Enable("web", b), "no longer in pool web")
	})
}
