package balance

import (
	"math"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func TestRoundRobinIsExactAndSmooth(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		weights := rapid.SliceOfN(rapid.Uint32Range(1, 200), 1, 30).Draw(t, "weights")
		factor := rapid.Uint32Range(1, 30000).Draw(t, "factor")
		choices, total := choicesOf(weights...), 0
		for i := range choices {
			choices[i].Weight *= factor
			total += int(weights[i])
		}
		p := NewPicker(Spec{Policy: PolicyRoundRobin, TableSize: 31, Choices: choices}, nil)
		for picks := 1; picks <= total; picks++ {
			mustPick(t, p, Request{})
			for i, c := range choices {
				got, exact := float64(c.Load.Active.Load()), float64(picks)*float64(weights[i])/float64(total)
				if math.Abs(got-exact) >= 2 || picks == total && got != exact {
					t.Fatalf("after %d picks backend %d has %v, want %.2f", picks, i, got, exact)
				}
			}
		}
	})
}

func TestRoundRobinSpreadsLightBackendsBetweenAHeavyOne(t *testing.T) {
	p := NewPicker(Spec{Policy: PolicyRoundRobin, Choices: choicesOf(5, 1, 1, 1, 1, 1)}, nil)
	last := mustPick(t, p, Request{})
	for range 30 {
		id := mustPick(t, p, Request{})
		if (id == 0) == (last == 0) {
			t.Fatalf("backend %d follows %d, want the heavy one at every other turn", id, last)
		}
		last = id
	}
}

func TestScheduleIsBoundedAndLeavesNobodyOut(t *testing.T) {
	members, _ := sortedMembers(choicesOf(6553500, 1, 6553499))
	schedule := newSchedule(members)
	if len(schedule) > longestCycle+len(members) || !slices.Contains(schedule, 1) {
		t.Errorf("%d turns; the lightest has one: %v", len(schedule), slices.Contains(schedule, 1))
	}
}

func TestRoundRobinKeepsItsPlaceAcrossPickers(t *testing.T) {
	choices := equalChoices(5, 0)
	var p *Picker
	for range 10 {
		p = NewPicker(Spec{Policy: PolicyRoundRobin, Choices: choices}, p)
		mustPick(t, p, Request{})
	}
	checkActive(t, choices, 2, 2, 2, 2, 2)
}

func TestRoundRobinIsExactAcrossWorkers(t *testing.T) {
	choices := choicesOf(1, 2, 3)
	p := NewPicker(Spec{Policy: PolicyRoundRobin, Choices: choices}, nil)
	var wg sync.WaitGroup
	for range 6 {
		wg.Go(func() {
			for range 1000 {
				p.Pick(Request{})
			}
		})
	}
	wg.Wait()
	checkActive(t, choices, 1000, 2000, 3000)
}

func checkActive(t *testing.T, choices []Choice, want ...int32) {
	t.Helper()
	for i, c := range choices {
		if got := c.Load.Active.Load(); got != want[i] {
			t.Errorf("backend %d has %d flows, want %d", i, got, want[i])
		}
	}
}

func TestLeastConnIsExactInSmallPools(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		choices := choicesOf(rapid.SliceOfN(rapid.Uint32Range(1, 6553500), 1, exactPoolSize).Draw(t, "weights")...)
		for _, c := range choices {
			c.Load.Active.Store(rapid.Int32Range(0, 10_000_000).Draw(t, "active"))
		}
		p := NewPicker(Spec{Policy: PolicyLeastConn, TableSize: 251, Choices: choices}, nil)
		for range 20 {
			chosen := choices[mustPick(t, p, Request{})]
			had := int64(chosen.Load.Active.Load() - 1)
			for _, c := range choices {
				if int64(c.Load.Active.Load())*int64(chosen.Weight) < had*int64(c.Weight) {
					t.Fatalf("picked %d although %d was lighter", chosen.ID, c.ID)
				}
			}
		}
	})
}

func TestLeastConnSharesTiesBesideABusyBackend(t *testing.T) {
	choices := choicesOf(1, 20, 1, 2)
	choices[1].Load.Active.Store(1)
	p := NewPicker(Spec{Policy: PolicyLeastConn, Choices: choices}, nil)
	checkShares(t, shortFlows(t, p, choices, 20000), 1, 0, 1, 2)
}

// Chance alone would leave the fullest of these backends about 35 above the mean.
func TestSamplingPoliciesKeepLargePoolsLevel(t *testing.T) {
	const backends, mean = 2000, 100
	for policy, slack := range map[Policy]int32{PolicyLeastConn: 2, PolicyTwoChoices: 5} {
		choices := equalChoices(backends, 0)
		p := NewPicker(Spec{Policy: policy, Choices: choices}, nil)
		for range backends * mean {
			mustPick(t, p, Request{})
		}
		var fullest int32
		for _, c := range choices {
			fullest = max(fullest, c.Load.Active.Load())
		}
		t.Logf("%s: the fullest has %d flows, the mean is %d", policy, fullest, mean)
		if fullest > mean+slack {
			t.Errorf("%s: a backend has %d flows, want at most %d", policy, fullest, mean+slack)
		}
	}
}

func TestTwoChoicesAvoidsABusyBackend(t *testing.T) {
	choices := equalChoices(4, 0)
	choices[2].Load.Active.Store(50)
	p := NewPicker(Spec{Policy: PolicyTwoChoices, Choices: choices}, nil)
	if counts := shortFlows(t, p, choices, 10000); counts[2] > 20 {
		t.Errorf("picks %v, want almost none for backend 2", counts)
	}
}
