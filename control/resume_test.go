package control

import (
	"encoding/json"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/cluster/bgp"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l4/handover"
	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/ops/verdict"
	"example.com/fwd/internal/pool"
)

func TestAStartSkipsItsWaitsOnlyWhileTheOldRoutesLast(t *testing.T) {
	sample := formattest.JSON[savedVerdict](t, "testdata/v1/verdict.json")
	cfg := &config.Config{}
	cfg.Admin.Socket = filepath.Join(t.TempDir(), "fwd.sock")
	for _, vip := range []string{"192.0.2.10", "192.0.2.11"} {
		cfg.Services = append(cfg.Services, config.Service{Name: vip, Pool: "app", Listen: []config.Listen{{Addr: netip.MustParseAddr(vip)}}})
	}
	unchecked := verdict.Facts{Pools: map[string]pool.Condition{"app": {IPv4: pool.GroupCondition{Members: 1, Serving: 1, Unchecked: 1}}}}
	for name, c := range map[string]struct {
		change  func(*savedVerdict, *verdict.Facts)
		resumes bool
	}{
		"at once":                  {func(*savedVerdict, *verdict.Facts) {}, true},
		"after the routes lapsed":  {func(s *savedVerdict, _ *verdict.Facts) { s.At = s.At.Add(-11 * time.Second) }, false},
		"after the clock was set":  {func(s *savedVerdict, _ *verdict.Facts) { s.At = s.At.Add(time.Hour) }, false},
		"without graceful restart": {func(s *savedVerdict, _ *verdict.Facts) { s.KeptSeconds = 0 }, false},
		"after a withdrawal":       {func(s *savedVerdict, _ *verdict.Facts) { s.Ready = false }, false},
		"after a drain":            {func(_ *savedVerdict, f *verdict.Facts) { f.Drained = true }, false},
		"after a later release":    {func(s *savedVerdict, _ *verdict.Facts) { s.Version++ }, false},
	} {
		saved, facts := sample, unchecked
		saved.At = time.Now()
		c.change(&saved, &facts)
		data, _ := json.Marshal(saved)
		labtest.Check(t, os.WriteFile(savedVerdictPath(cfg), data, 0o600))
		b := &balancer{ownership: &handover.Ownership{}}
		b.Verdict = verdict.NewKeeper(verdict.Options{Log: zap.NewNop(), Changed: func(*config.Config, *verdict.Verdict) {}})
		b.BGP = new(bgp.Speaker)
		b.inheritVerdict(cfg)
		b.Verdict.Hold("catching up")
		var want []netip.Addr
		if c.resumes {
			want = sample.Served[:1] // the other address was withheld
		}
		if got := b.Verdict.Update(cfg, facts).Announced; !slices.Equal(got, want) {
			t.Errorf("a start %s announces %v, want %v", name, got, want)
		}
	}
}
