package acl

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestNodesDivideALimitByTheirDemand(t *testing.T) {
	const limit, seconds, settled = 1000, 8, 3
	for _, c := range []struct{ asked, want []float64 }{
		{[]float64{2000, 2000}, []float64{500, 500}},
		{[]float64{5000, 0}, []float64{955, 0}},
		{[]float64{3000, 1000, 0}, []float64{712, 258, 0}},
		{[]float64{800, 100, 10}, []float64{800, 100, 10}},
	} {
		var policies []*Policy
		for range c.asked {
			m := NewManager(nil)
			m.Configure(Config{Services: map[string]Service{"web": {Limits: Limits{Flows: Limit{Total: Rate{time.Second / limit, 100}}}}}})
			policies = append(policies, m.Policy())
		}
		demands, admitted := make([]Demand, len(policies)), make([]float64, len(policies))
		for second := range seconds {
			for i, p := range policies {
				for n := range int(c.asked[i]) {
					now := time.Duration((float64(second) + float64(n)/c.asked[i]) * float64(time.Second))
					verdict := p.Gate("web").TakeFlow(netip.IPv6Loopback(), now)
					if verdict == Admitted && second >= settled {
						admitted[i] += 1.0 / (seconds - settled)
					}
				}
				demands[i] = p.Divide(slices.Delete(slices.Clone(demands), i, i+1), time.Second)
			}
		}
		if !slices.EqualFunc(admitted, c.want, func(a, b float64) bool { return math.Abs(a-b) < 0.02*limit }) {
			t.Errorf("of %v a second, %.0f were admitted; want %v", c.asked, admitted, c.want)
		}
	}
}

func TestADryRunHasOnlyTheNodesShare(t *testing.T) {
	m, client := NewManager(nil), netip.IPv6Loopback()
	m.Configure(Config{Services: map[string]Service{"web": {Limits: Limits{Flows: Limit{Total: Rate{time.Second, 4}}}}}})
	m.Policy().Divide([]Demand{{"web/flows": 0}}, time.Second)
	gate := m.Policy().Gate("web")
	for now := time.Second; now < 6*time.Second; now += time.Second / 4 {
		if dryRun, actual := gate.DryRun(client).TakeFlow(client, now), gate.TakeFlow(client, now); dryRun != actual {
			t.Errorf("at %s the dry run gives %d, and the gate %d", now, dryRun, actual)
		}
	}
}
