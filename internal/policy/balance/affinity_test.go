package balance

import (
	"math"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	_ "example.com/fwd/internal/lab/fixedseed"
)

const testTTL = time.Minute

func newTestAffinity(entries int) *Affinity {
	return NewAffinity(Persistence{TTL: testTTL, IPv4Prefix: 32, IPv6Prefix: 128, MaxEntries: entries})
}

// persistent uses round robin, so a client that was forgotten shows by moving.
func persistent(a *Affinity, choices []Choice, previous *Picker) *Picker {
	return NewPicker(Spec{Policy: PolicyRoundRobin, TableSize: 251, Choices: choices, Affinity: a}, previous)
}

func requestAt(client int, now time.Duration) Request {
	r := request(client)
	r.Now = now
	return r
}

func remembers(p *Picker, r Request) bool {
	return p.epochs.member(p.affinity.peek(r.Source, r.Now)) != none
}

func TestPersistenceGroupsByPrefix(t *testing.T) {
	a := NewAffinity(Persistence{TTL: math.MaxInt64, IPv4Prefix: 24, IPv6Prefix: 56, MaxEntries: 100})
	p := persistent(a, equalChoices(20, 0), nil)
	var homes []uint32
	for _, group := range [][]string{
		{"198.51.100.1", "198.51.100.255", "::ffff:198.51.100.9"},
		{"198.51.101.1"},
		{"2001:db8:0:100::1", "2001:db8:0:1ff::2", "2001:db8:0:100::1%eth0"},
		{"2001:db8:0:200::1"},
		{"0.0.0.1"},
		{"::1"},
	} {
		var ids []uint32
		for _, addr := range group {
			ids = append(ids, mustPick(t, p, Request{Source: netip.MustParseAddr(addr), Now: time.Hour}))
		}
		if len(slices.Compact(ids)) != 1 || slices.Contains(homes, ids[0]) {
			t.Errorf("%v went to %v, and earlier prefixes to %v", group, ids, homes)
		}
		homes = append(homes, ids[0])
	}
	if first := mustPick(t, p, Request{}); mustPick(t, p, Request{}) == first {
		t.Error("requests without a source were taken for one client")
	}
}

func TestPersistenceAgreesWithAModel(t *testing.T) {
	type entry struct {
		id     uint32
		expiry time.Duration
	}
	rapid.Check(t, func(t *rapid.T) {
		a, choices := newTestAffinity(entriesPerSet), equalChoices(4, 0)
		p := persistent(a, choices, nil)
		model := map[int]entry{}
		var now time.Duration
		forget := func(id uint32) {
			for client, e := range model {
				if e.id == id {
					delete(model, client)
				}
			}
		}
		backend := rapid.Uint32Range(0, 3)
		t.Repeat(map[string]func(*rapid.T){
			"flow": func(t *rapid.T) {
				client := rapid.IntRange(0, entriesPerSet-1).Draw(t, "client")
				id, outcome := p.Pick(requestAt(client, now))
				if e := model[client]; e.expiry > now && (outcome != Picked || id != e.id) {
					t.Fatalf("client %d went to %d, want %d", client, id, e.id)
				}
				if outcome == Picked {
					model[client] = entry{id, now + testTTL}
				}
			},
			"wait": func(t *rapid.T) {
				now += testTTL / time.Duration(rapid.IntRange(1, 6).Draw(t, "fraction"))
			},
			"reweigh, leave or return": func(t *rapid.T) {
				id := backend.Draw(t, "backend")
				choices[id].Weight = rapid.Uint32Range(0, 2).Draw(t, "weight")
				if choices[id].Weight == 0 {
					forget(id)
				}
				p = persistent(a, choices, p)
			},
			"reuse an ID": func(t *rapid.T) {
				id := backend.Draw(t, "backend")
				choices[id].Name = "z" + choices[id].Name
				forget(id)
				p = persistent(a, choices, p)
			},
			"": func(t *rapid.T) {
				for client := range entriesPerSet {
					r, e := requestAt(client, now), model[client]
					if got := remembers(p, r); got != (e.expiry > now) {
						t.Fatalf("client %d remembered: %v", client, got)
					}
					if id, _ := p.PickStateless(r); e.expiry > now && id != e.id {
						t.Fatalf("Hashed sends client %d to %d, want %d", client, id, e.id)
					}
				}
			},
		})
	})
}

func TestLaggingClockDoesNotShortenAnEntry(t *testing.T) {
	p := persistent(newTestAffinity(entriesPerSet), equalChoices(2, 0), nil)
	mustPick(t, p, requestAt(1, time.Second))
	mustPick(t, p, requestAt(1, 0))
	if !remembers(p, requestAt(1, testTTL)) {
		t.Error("the entry expired by the earlier clock reading")
	}
}

func TestFullSetLosesItsOldest(t *testing.T) {
	p := persistent(newTestAffinity(entriesPerSet), equalChoices(3, 0), nil)
	for client := range entriesPerSet {
		mustPick(t, p, requestAt(client, time.Duration(client)))
	}
	mustPick(t, p, requestAt(0, time.Second))
	mustPick(t, p, requestAt(entriesPerSet, time.Second))
	for client := range entriesPerSet + 1 {
		if got := remembers(p, requestAt(client, time.Second)); got != (client != 1) {
			t.Errorf("client %d remembered: %v", client, got)
		}
	}
}

func TestFewClientsAreLostBelowCapacity(t *testing.T) {
	const entries = 40000
	for clients, bound := range map[int]float64{entries / 4: 0.001, entries / 2: 0.01, entries: 0.14} {
		p := persistent(newTestAffinity(entries), equalChoices(3, 0), nil)
		for client := range clients {
			mustPick(t, p, requestAt(client, time.Duration(client)))
		}
		lost := 0.0
		for client := range clients {
			if !remembers(p, requestAt(client, time.Second)) {
				lost += 1 / float64(clients)
			}
		}
		t.Logf("%d clients in %d entries: %.2f%% lost", clients, entries, 100*lost)
		if lost > bound {
			t.Errorf("%d clients: %.2f%% lost, want at most %.1f%%", clients, 100*lost, 100*bound)
		}
	}
}

func TestFullBackendKeepsItsClients(t *testing.T) {
	choices := equalChoices(3, 1)
	p := persistent(newTestAffinity(entriesPerSet), choices, nil)
	remembered := mustPick(t, p, request(1))
	if id := mustPick(t, p, request(1)); id == remembered {
		t.Fatal("a persistent client passed its backend's limit")
	}
	choices[remembered].Load.Active.Add(-1)
	if id := mustPick(t, p, request(1)); id != remembered {
		t.Errorf("the client went to %d, want it back on %d", id, remembered)
	}
}

func TestFirstFlowsOnSeveralWorkersAgree(t *testing.T) {
	const workers, clients = 4, 20000
	a, choices := newTestAffinity(20*clients), equalChoices(7, 0)
	old := persistent(a, choices, nil)
	pickers := [...]*Picker{old, persistent(a, choices, old)} // as during a reload
	var got [workers][clients]uint32
	var wg sync.WaitGroup
	for w := range workers {
		wg.Go(func() {
			// A worker that is behind finds entries and so catches up.
			for client := range clients {
				got[w][client], _ = pickers[w%2].Pick(request(client))
			}
		})
	}
	wg.Wait()
	for w := range workers {
		if got[w] != got[0] {
			t.Errorf("workers 0 and %d sent a client to different backends", w)
		}
	}
}

func TestHashedNeverSeesAnotherClientsEntry(t *testing.T) {
	// Under maglev a client's entry equals its hash, so any other answer is torn.
	spec := Spec{Policy: PolicyMaglev, Choices: equalChoices(50, 0)}
	plain := NewPicker(spec, nil)
	spec.Affinity = newTestAffinity(entriesPerSet)
	p := NewPicker(spec, plain)
	var wg sync.WaitGroup
	for w := range 4 {
		wg.Go(func() {
			for i := range 20000 {
				r := requestAt(i%(entriesPerSet+3), time.Duration(i))
				if w%2 == 0 {
					p.Pick(r)
				}
				want, _ := plain.PickStateless(r)
				if id, _ := p.PickStateless(r); id != want {
					t.Errorf("Hashed = %d, want %d", id, want)
					return
				}
			}
		})
	}
	wg.Wait()
}
