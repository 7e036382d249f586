package admin

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

func TestWarningsNameServicesAndBackendsGravestFirst(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	judged := func(reasons ...Reason) ServiceVerdict {
		return ServiceVerdict{Families: []FamilyVerdict{{Reasons: reasons}, {Reasons: reasons}}}
	}
	link, some, none := Failure("link_down", "no link"), Weakness("backends_down", "some are down"), Failure("no_backend", "none serves")
	down := Backend{Address: "a", State: "down", LastCheck: &HealthCheck{Reason: "refused"}, Transitions: []Transition{{At: now.Add(-time.Minute)}}}
	drained := Backend{Address: "b", State: "drained", DrainReason: "weight", Transitions: []Transition{{At: now, Reason: "its weight is 0"}}}
	routed := &HTTPService{
		Routes:       []HTTPRoute{{Pools: []RoutePool{{Name: "empty"}}}},
		Certificates: []Certificate{{Names: []string{"soon"}, NotAfter: now.Add(time.Hour)}, {NotAfter: now.AddDate(0, 1, 0)}, {NotAfter: now.Add(-time.Hour)}, {}},
	}
	s := Status{
		At:   now,
		Node: Node{Reasons: []Reason{link, Weakness("log_lost", "the log"), Weakness(none.Code, "repeated")}},
		Services: []Service{
			{Name: "x", Pool: "web", ServiceVerdict: judged(link, some)}, {Name: "y", Pool: "web", ServiceVerdict: judged(some)},
			{Name: "z", HTTP: routed, ServiceVerdict: judged(none)},
		},
		Pools: []Pool{
			{Name: "web", Backends: []Backend{{State: "up", EffectiveWeight: 1}, drained, down, down, down, down}},
			{Name: "empty", Backends: []Backend{drained}},
		},
	}
	var got []string
	for _, w := range s.ListWarnings() {
		got = append(append(got, fmt.Sprint(w.State, " ", w.Text)), w.Backends...)
	}
	const a = "a in pool web is down for 1m0s: refused"
	want := []string{
		"failing no link", "failing service z: none serves", "b in pool empty is drained for 0s: its weight is 0",
		"degraded the log", "degraded service x and 1 more: some are down", a, a, a, "and 1 more",
		"degraded service z: the certificate for soon expires at 2030-01-01 01:00 UTC; renew it",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}
