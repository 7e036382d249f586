package screen

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"

	"example.com/fwd/internal/admin"
	_ "example.com/fwd/internal/lab/fixedseed"
)

func sampleStatus(services, pools, backends, workers int) *admin.Status {
	s := &admin.Status{
		PID: 1, At: time.Unix(100, 0), Flows: admin.FlowTableStats{Capacity: 10}, Drops: map[string]uint64{},
		Interfaces: []admin.Interface{{Name: "eth0", Up: true}}, Workers: make([]admin.Worker, workers),
	}
	for i := range services {
		s.Services = append(s.Services, admin.Service{Name: fmt.Sprint("service", i), Pool: "pool0"})
	}
	for i := range pools {
		pool := admin.Pool{Name: fmt.Sprint("pool", i)}
		for j := range backends {
			name := fmt.Sprintf("10.%d.%d.%d:80", i, j/256, j%256)
			pool.Backends = append(pool.Backends, admin.Backend{Name: name, Address: name, State: "up", EffectiveWeight: 1})
		}
		s.Pools = append(s.Pools, pool)
	}
	s.ComputeShares()
	return s
}

func TestAnyStatusFitsAndShowsTheBackendThatIsNotUp(st *testing.T) {
	rapid.Check(st, func(st *rapid.T) {
		size := func(name string, least, worst int) int { return rapid.IntRange(least, worst).Draw(st, name) }
		s := sampleStatus(size("services", 1, 80), size("pools", 1, 250), size("backends", 1, 100), size("workers", 1, 64))
		for i := range size("drops", 0, 25) {
			s.Drops[fmt.Sprint("fragment_incomplete", i)] = 1
		}
		s.Events, s.Config.LastError = s.Drops, strings.Repeat("error\n", size("errors", 0, 100))
		s.Node.State = admin.Degraded
		s.Warnings = slices.Repeat([]admin.Warning{{Backends: []string{strings.Repeat("保守中 ", 30)}}}, size("warnings", 0, 30))
		pool := s.Pools[size("pool", 0, len(s.Pools)-1)]
		dead := &pool.Backends[size("backend", 0, len(pool.Backends)-1)]
		dead.State = rapid.SampledFrom([]string{"down", "ejected", "draining", "drained"}).Draw(st, "state")
		layout := Layout{Width: size("width", 40, 200), Height: size("height", 23, 80)}
		lines := render(s, s, layout)
		text := strings.Join(lines, "\n")
		if len(lines) > layout.Height || !regexp.MustCompile(dead.Name+` +`+dead.State).MatchString(text) {
			st.Fatalf("%d lines, and %s is %s:\n%s", len(lines), dead.Name, dead.State, text)
		}
		for _, line := range lines {
			if utf8.RuneCountInString(line)+3*strings.Count(line, "保守中") > layout.Width {
				st.Fatalf("too wide: %s", line)
			}
		}
		if listed := strings.Count(text, "\n  10."); (listed < len(s.Pools)*len(pool.Backends)) != strings.Contains(text, "not shown") {
			st.Fatalf("%d backends are listed:\n%s", listed, text)
		}
	})
}

func TestRatesNeedSamplesOfOneProcess(st *testing.T) {
	before, now := sampleStatus(1, 1, 4, 1), sampleStatus(1, 1, 4, 1)
	now.At = before.At.Add(2 * time.Second)
	before.Services[0].Traffic = admin.Traffic{FlowsTotal: 10, PacketsIn: 100}
	now.Services[0].Traffic = admin.Traffic{FlowsTotal: 15, PacketsIn: 2100, PacketsOut: 1000, BytesIn: 250_000}
	now.Pools[0].Backends[1].Traffic, now.Drops["no_route"] = now.Services[0].Traffic, 6
	expect := func(patterns ...string) {
		st.Helper()
		text := strings.Join(render(now, before, Layout{}), "\n")
		for _, pattern := range patterns {
			if !regexp.MustCompile(pattern).MatchString(text) {
				st.Errorf("no %s in:\n%s", pattern, text)
			}
		}
	}
	expect(`rates over 2s`, `service0 +pool0 +0 +2.5 +1.5k +1M`, `0.1:80 +up +25% +0 +15 +7.5 +1M`, `pool0 +4/4 up +0 +15 +7.5 +1M`, `no_route 6 \(3/s\)`)
	before.Services[0].HTTP = &admin.HTTPService{HTTPTraffic: admin.HTTPTraffic{Requests: 10}}
	now.Services[0].HTTP = &admin.HTTPService{HTTPTraffic: admin.HTTPTraffic{Requests: 50}}
	now.Pools[0].HTTP = new(admin.HTTPPool)
	now.Pools[0].Backends[1].HTTP = &admin.HTTPBackend{HTTPTraffic: admin.HTTPTraffic{Requests: 8}}
	expect(`REQ/S +STATE +LISTEN`, `service0 .* - +1M +20`, `0.1:80 .* 1M +4 `, `4/4 up .* 1M +4`)
	now.PID++
	expect(`service0 +pool0 +0 +- +- +-`, `no_route 6\n`)
}

func TestControlCharactersAreEscaped(st *testing.T) {
	const hostile = "\x1b]0;title\a\r\u009b2J\u202e\xff\t"
	s := sampleStatus(1, 1, 1, 1)
	s.Node = admin.Node{State: admin.Failing, Reasons: []admin.Reason{{Text: hostile}}}
	s.Warnings = s.ListWarnings()
	s.Config.File, s.Config.LastError, s.NotReady, s.Pools[0].Unresolved = hostile, hostile, hostile, map[string]string{"a": hostile}
	s.Pools[0].Backends[0].LastCheck = &admin.HealthCheck{Reason: hostile + "\n"}
	text := strings.Join(render(s, s, Layout{}), " ")
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsPrint(c) }) || strings.Count(text, `\x1b]0;title\a`) != 5 {
		st.Errorf("%q", text)
	}
}

func TestTheLikelyCauseIsOnTopOfASmallScreen(st *testing.T) {
	const cause = "no answer comes back; probably the backend's route to the clients bypasses this host, or a firewall drops them"
	s := sampleStatus(50, 500, 1, 1)
	reason := admin.Failure("handshakes_fail", "no client's handshake with 192.0.2.10:80 completes: "+cause)
	s.Node = admin.Node{State: admin.Degraded, Reasons: []admin.Reason{admin.Weakness("log_lost", "milder"), admin.Weakness(reason.Code, "repeated")}}
	s.Services[40].ServiceVerdict = admin.ServiceVerdict{State: admin.Degraded, Families: []admin.FamilyVerdict{{State: admin.Failing, Reasons: []admin.Reason{reason}}}}
	s.Pools[400].Backends[0].Problem = "no handshake completes"
	s.Warnings = s.ListWarnings()
	text := strings.Join(strings.Fields(strings.Join(render(s, s, Layout{Width: 80, Height: 23}), " ")), " ")
	if want := "state degraded, and failing for service service40 warning service service40: " + reason.Text + " warning milder fwd"; !strings.HasPrefix(text, want) ||
		!strings.Contains(text, "pool400 1/1 up, 1 failing") {
		st.Error(text)
	}
}

func TestTheSettingsOfServicesAreSummarised(st *testing.T) {
	s := sampleStatus(1, 1, 1, 1)
	s.Services[0].HTTP = &admin.HTTPService{
		ErrorPages: 2, Routes: []admin.HTTPRoute{{Name: "plain"}, {Name: "api", Keys: []string{"rate_limit"}, RateLimited: 3}},
		Certificates: []admin.Certificate{{NotAfter: time.Unix(400*86400, 0)}, {}, {NotAfter: time.Unix(86400, 0)}},
	}
	text := strings.Join(render(s, s, Layout{}), "\n")
	for _, want := range []string{"service0 api: rate_limit, 3 rate limited", "service0: 2 error pages served", "service0: 2 certificates, next expiry 1970-01-02"} {
		if !strings.Contains(text, want) {
			st.Errorf("%q is missing from\n%s", want, text)
		}
	}
	if small := strings.Join(render(s, s, Layout{Height: 20}), "\n"); !strings.Contains(small, "limited, and 1 more") {
		st.Errorf("a small screen has\n%s", small)
	}
}

func TestFormatSI(st *testing.T) {
	for n, want := range map[float64]string{0: "0", 0.25: "0.2", 12: "12", 99.96: "100", 999.4: "999", 999.5: "1k", 12_345: "12.3k", 1.8e19: "18E"} {
		if got := formatSI(n); got != want {
			st.Errorf("%v: got %s, want %s", n, got, want)
		}
	}
}
