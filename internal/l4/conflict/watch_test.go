package conflict

import (
	"net/netip"
	"slices"
	"testing"

	"go.uber.org/zap"
)

func TestAnAddressFollowsTheAnswers(t *testing.T) {
	const admitted, withheld, contested = "admitted", "withheld", "contested"
	silence := &Finding{Addr: vip, OnLink: true}
	answer := &Finding{Level: Certain, Addr: vip, OnLink: true, MAC: other.MAC}
	ofGateway := &Finding{Level: Certain, Addr: vip, OnLink: true, Gateway: true}
	type round struct {
		found *Finding // nil while the link is down
		take  bool
		want  string
	}
	for name, c := range map[string]struct {
		held   []netip.Addr
		rounds []round
	}{
		"becoming free": {rounds: []round{
			{answer, false, withheld}, {silence, false, withheld}, {silence, false, withheld}, {answer, false, withheld},
			{silence, false, withheld}, {nil, false, withheld}, {silence, false, withheld}, {silence, false, admitted},
		}},
		"a late answer": {rounds: []round{
			{silence, false, admitted}, {answer, false, contested},
			{silence, false, contested}, {silence, false, contested}, {silence, false, admitted},
		}},
		"a predecessor's":   {held: []netip.Addr{vip}, rounds: []round{{answer, false, contested}}},
		"taken at once":     {rounds: []round{{answer, true, admitted}, {answer, true, admitted}}},
		"taken by a reload": {rounds: []round{{answer, false, withheld}, {answer, true, admitted}, {answer, false, contested}}},
		"a gateway's":       {rounds: []round{{ofGateway, true, withheld}}},
	} {
		addrs, changed, before := []netip.Addr{vip}, false, admitted
		w := &Watch{log: zap.NewNop(), changed: func() { changed = true }, wanted: addrs, states: map[netip.Addr]state{}}
		for i, r := range c.rounds {
			cfg, found := configWith(t, "dsr", "", ""), map[netip.Addr]Finding{}
			cfg.Dataplane.TakeAddressesInUse, changed = r.take, false
			if r.found != nil {
				found[vip] = *r.found
			}
			w.Configure(cfg)
			w.record(cfg, hostRoutes(24, c.held...), addrs, found)
			got := admitted
			if len(w.Contested()) > 0 {
				got = contested
			} else if len(w.Withheld(addrs)) > 0 {
				got = withheld
			}
			if admits := slices.Contains(w.Admit(addrs), vip); got != r.want || admits == (got == withheld) {
				t.Errorf("%s, round %d: %s, and Admit says %v; want %s", name, i, got, admits, r.want)
			}
			if (got == withheld) != (before == withheld) && !changed {
				t.Errorf("%s, round %d: the change was not reported", name, i)
			}
			before = got
		}
	}
}

func TestNothingIsWithheldFromAnotherProgram(t *testing.T) {
	w := &Watch{log: zap.NewNop(), changed: func() {}, cfg: configWith(t, "fullnat", "manage_addresses: false", ""), states: map[netip.Addr]state{}}
	refused, addrs := configWith(t, "fullnat", "", ""), []netip.Addr{snat}
	w.record(refused, hostRoutes(24), addrs, map[netip.Addr]Finding{snat: {Level: Certain, Addr: snat, OnLink: true}})
	if got := w.Withheld(addrs); len(got) > 0 {
		t.Errorf("a refused reload withholds %v", got)
	}
}
