package balance

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"pgregory.net/rapid"

	"example.com/fwd/maglev"
)

// choicesOf makes a backend of each weight, with its index as its ID.
func choicesOf(weights ...uint32) []Choice {
	choices := make([]Choice, len(weights))
	for i, weight := range weights {
		choices[i] = Choice{ID: uint32(i), Name: fmt.Sprintf("b%05d", i), Weight: weight, Load: new(Load)}
	}
	return choices
}

func equalChoices(n, maxConnections int) []Choice {
	choices := choicesOf(slices.Repeat([]uint32{1}, n)...)
	for i := range choices {
		choices[i].MaxConnections = maxConnections
	}
	return choices
}

// request is the first flow of the nth client.
func request(n int) Request {
	source := netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
	return Request{FlowHash: remix(uint64(n)), Source: source}
}

func mustPick(t rapid.TB, p *Picker, r Request) uint32 {
	id, outcome := p.Pick(r)
	if outcome != Picked {
		t.Helper()
		t.Fatalf("outcome %d, want Picked", outcome)
	}
	return id
}

var policies = []Policy{
	PolicyMaglev, PolicySourceHash, PolicyRoundRobin,
	PolicyLeastConn, PolicyTwoChoices,
}

func eachPolicy(t *testing.T, test func(*testing.T, Policy)) {
	for _, policy := range policies {
		t.Run(string(policy), func(t *testing.T) { test(t, policy) })
	}
}

// checkShares allows six standard deviations, since some policies draw lots.
func checkShares(t *testing.T, counts []int, weights ...uint32) {
	t.Helper()
	var picks, total float64
	for i, weight := range weights {
		picks, total = picks+float64(counts[i]), total+float64(weight)
	}
	for i, weight := range weights {
		if want := picks * float64(weight) / total; math.Abs(float64(counts[i])-want) > 6*math.Sqrt(want) {
			t.Errorf("backend %d of weight %d has %d picks, want about %.0f", i, weight, counts[i], want)
		}
	}
}

// shortFlows counts where n flows go when each ends before the next begins.
func shortFlows(t *testing.T, p *Picker, choices []Choice, n int) []int {
	counts := make([]int, len(choices))
	for i := range n {
		id := mustPick(t, p, request(i))
		counts[id]++
		choices[id].Load.Active.Add(-1)
	}
	return counts
}

func TestNoBackend(t *testing.T) {
	for _, p := range []*Picker{nil, {}, NewPicker(Spec{}, nil), NewPicker(Spec{Choices: choicesOf(0)}, nil)} {
		_, outcome := p.Pick(request(0))
		if _, ok := p.PickStateless(request(0)); ok || outcome != NoBackend {
			t.Errorf("Hashed ok = %v, outcome %d; want false, NoBackend", ok, outcome)
		}
	}
}

func TestEveryPolicyFollowsWeights(t *testing.T) {
	eachPolicy(t, func(t *testing.T, policy Policy) {
		for _, weights := range [][]uint32{
			{1, 2, 0, 5},
			{6553500, 3276701, 655357},
			slices.Repeat([]uint32{1, 3}, exactPoolSize),
		} {
			choices := choicesOf(weights...)
			p := NewPicker(Spec{Policy: policy, Choices: choices}, nil)
			const flows = 40000
			checkShares(t, shortFlows(t, p, choices, flows), weights...)

			for i := range flows {
				mustPick(t, p, request(i))
			}
			open := make([]int, len(choices))
			sum := 0
			for i, c := range choices {
				open[i] = int(c.Load.Active.Load())
				sum += open[i]
			}
			checkShares(t, open, weights...)
			if sum != flows {
				t.Errorf("%d flows are active, want %d", sum, flows)
			}
		}
	})
}

func TestFlowsOfFullBackendsAreSharedByWeight(t *testing.T) {
	eachPolicy(t, func(t *testing.T, policy Policy) {
		for _, fullWeight := range []uint32{4, 1000} {
			choices := choicesOf(1, fullWeight, 3)
			choices[1].MaxConnections = 1
			choices[1].Load.Active.Store(1)
			p := NewPicker(Spec{Policy: policy, Choices: choices}, nil)
			checkShares(t, shortFlows(t, p, choices, 20000), 1, 0, 3)
		}
	})
}

func TestAllFullOnlyWhenAllAre(t *testing.T) {
	eachPolicy(t, func(t *testing.T, policy Policy) {
		for _, n := range []int{1, 5, 2000} {
			choices := equalChoices(n, 2)
			p := NewPicker(Spec{Policy: policy, Choices: choices}, nil)
			for range 2 * n {
				mustPick(t, p, request(7))
			}
			for free := range min(n, 50) {
				if _, outcome := p.Pick(request(free)); outcome != AllFull {
					t.Fatalf("%d full backends: outcome %d, want AllFull", n, outcome)
				}
				choices[free].Load.Active.Add(-1)
				if id := mustPick(t, p, request(free)); int(id) != free {
					t.Fatalf("picked %d, but only %d has room", id, free)
				}
			}
		}
	})
}

func TestLimitsHoldAcrossWorkers(t *testing.T) {
	const backends, limit, workers = 4, 2, 8
	eachPolicy(t, func(t *testing.T, policy Policy) {
		choices := equalChoices(backends, limit)
		p := NewPicker(Spec{Policy: policy, Choices: choices}, nil)
		var admitted atomic.Int32
		var wg sync.WaitGroup
		for w := range workers {
			wg.Go(func() {
				for i := range 3000 {
					if id, outcome := p.Pick(request(w<<16 + i)); outcome == Picked {
						if active := choices[id].Load.Active.Add(-1) + 1; active > limit {
							t.Errorf("backend %d had %d flows, limit %d", id, active, limit)
						}
					}
				}
				for i := range backends * limit {
					if _, outcome := p.Pick(request(i)); outcome == Picked {
						admitted.Add(1)
					}
				}
			})
		}
		wg.Wait()
		if got := admitted.Load(); got != backends*limit {
			t.Errorf("%d lasting flows were admitted, want %d", got, backends*limit)
		}
	})
}

func TestHashedIsTheMaglevTable(t *testing.T) {
	eachPolicy(t, func(t *testing.T, policy Policy) {
		choices := choicesOf(3, 1, 2)
		table, err := maglev.New([]maglev.Backend{
			{Name: "b00000", Weight: 3}, {Name: "b00001", Weight: 1}, {Name: "b00002", Weight: 2},
		}, 251)
		if err != nil {
			t.Fatal(err)
		}
		p := NewPicker(Spec{Policy: policy, TableSize: 251, Choices: choices}, nil)
		if want := policy == PolicyMaglev || policy == PolicySourceHash; p.Stateless() != want {
			t.Fatalf("Stateless() = %v", !want)
		}
		for i := range 500 {
			r := request(i)
			hash := r.FlowHash
			if policy == PolicySourceHash {
				hash = maglev.SourceHash(r.Source)
			}
			if i%2 == 0 {
				r.Source = netip.AddrFrom16(r.Source.As16())
			}
			id, ok := p.PickStateless(r)
			if !ok || int(id) != table.Lookup(hash) || choices[id].Load.Active.Load() != 0 {
				t.Fatalf("Hashed = %d, %v; want %d and no flow counted", id, ok, table.Lookup(hash))
			}
			if p.Stateless() {
				if picked := mustPick(t, p, r); picked != id {
					t.Fatalf("Pick = %d, Hashed = %d", picked, id)
				}
				choices[id].Load.Active.Add(-1)
			}
		}
	})
}

func TestBalancersAgreeAroundFullBackends(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		policy := rapid.SampledFrom(policies[:2]).Draw(t, "policy")
		n := rapid.IntRange(1, 40).Draw(t, "backends")
		here := NewPicker(Spec{Policy: policy, TableSize: 251, Choices: equalChoices(n, 2)}, nil)
		shuffled := rapid.Permutation(equalChoices(n, 2)).Draw(t, "order")
		there := NewPicker(Spec{Policy: policy, TableSize: 251, Choices: shuffled}, nil)
		for i := range 2 * n {
			if a, b := mustPick(t, here, request(i)), mustPick(t, there, request(i)); a != b {
				t.Fatalf("flow %d went to %d and to %d", i, a, b)
			}
		}
	})
}

func TestSuccessorReusesTables(t *testing.T) {
	spec := Spec{Policy: PolicyRoundRobin, Choices: choicesOf(1, 2)}
	first := NewPicker(spec, nil)

	spec.Choices = choicesOf(1, 2)
	spec.Choices[0].ID, spec.Choices[1].ID = 10, 11
	slices.Reverse(spec.Choices)
	second := NewPicker(spec, first)
	if second.table != first.table || &second.schedule[0] != &first.schedule[0] {
		t.Error("the same names and weights were built again")
	}
	for i := range 20 {
		old, _ := first.PickStateless(request(i))
		if id, _ := second.PickStateless(request(i)); id != old+10 {
			t.Fatalf("ID %d, want %d", id, old+10)
		}
	}

	for name, changed := range map[string]Spec{
		"size":    {TableSize: 251, Choices: choicesOf(1, 2)},
		"weight":  {Choices: choicesOf(1, 3)},
		"members": {Choices: choicesOf(1, 0, 2)},
	} {
		if NewPicker(changed, first).table == first.table {
			t.Errorf("the table was kept after a change of %s", name)
		}
	}
}

func TestNoBackendIsLostToAnOddSpec(t *testing.T) {
	for _, size := range []int{-1, 2, 100} {
		choices := choicesOf(1, 1, 1)
		choices[1].Name = choices[0].Name
		choices[2].MaxConnections = math.MaxInt
		p := NewPicker(Spec{Policy: PolicyMaglev, TableSize: size, Choices: choices}, nil)
		checkShares(t, shortFlows(t, p, choices, 3000), 1, 1, 1)
	}
}

func TestPickDoesNotAllocate(t *testing.T) {
	eachPolicy(t, func(t *testing.T, policy Policy) {
		for _, affinity := range []*Affinity{nil, newTestAffinity(100)} {
			for _, n := range []int{3, 200} {
				choices := equalChoices(n, 2)
				p := NewPicker(Spec{Policy: policy, Choices: housed(affinity, choices), Affinity: affinity}, nil)
				// One run, from empty to past full, so that averaging hides nothing.
				run := func() {
					for _, c := range choices {
						c.Load.Active.Store(0)
					}
					for i := range 3 * n {
						p.Pick(request(i / 2))
						p.PickStateless(request(i))
					}
				}
				// The runtime's own allocations count too, but do not repeat.
				if allocs := min(testing.AllocsPerRun(1, run), testing.AllocsPerRun(1, run), testing.AllocsPerRun(1, run)); allocs != 0 {
					t.Errorf("%d backends: %v allocations, want 0", n, allocs)
				}
			}
		}
	})
}

func TestSharedStateFillsCacheLines(t *testing.T) {
	for _, size := range []uintptr{unsafe.Sizeof(Load{}), unsafe.Sizeof(turnCounter{}), unsafe.Sizeof(affinitySet{})} {
		if size%cacheLine != 0 {
			t.Errorf("a size of %d bytes shares a cache line", size)
		}
	}
}

func BenchmarkPick(b *testing.B) {
	requests := make([]Request, 1<<14)
	for i := range requests {
		requests[i] = request(i)
	}
	run := func(name string, spec Spec) {
		b.Run(name, func(b *testing.B) {
			p := NewPicker(spec, nil)
			for i := 0; b.Loop(); i++ {
				p.Pick(requests[i%len(requests)])
			}
		})
	}
	for _, policy := range policies {
		run(string(policy), Spec{Policy: policy, Choices: equalChoices(100, 0)})
	}
	run("least_conn exact", Spec{Policy: PolicyLeastConn, Choices: equalChoices(exactPoolSize, 0)})
	a := newTestAffinity(1 << 17)
	run("persistent", Spec{Choices: housed(a, equalChoices(100, 0)), Affinity: a})
	run("5000 full", Spec{Choices: equalChoices(5000, 1)})
}
