package balance

import (
	"maps"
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

// housed gives the choices their homes, and keeps those that they have.
func housed(a *Affinity, choices []Choice) []Choice {
	for i := range choices {
		choices[i].Home = a.Home(choices[i].Home, true)
	}
	return choices
}

// persistent uses round robin, so a client that was forgotten shows by moving.
func persistent(a *Affinity, choices []Choice, previous *Picker) *Picker {
	return NewPicker(Spec{Policy: PolicyRoundRobin, TableSize: 251, Choices: housed(a, choices), Affinity: a}, previous)
}

func requestAt(client int, now time.Duration) Request {
	r := request(client)
	r.Now = now
	return r
}

func remembers(p *Picker, r Request) bool {
	return p.remembered(&r) != none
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
	const clients, backends = 3, 3
	type session struct {
		backend uint32
		open    int
		expiry  time.Duration
	}
	type flow struct {
		client  int
		backend uint32
		hold    Hold
		session *session
	}
	rapid.Check(t, func(t *rapid.T) {
		a, choices := newTestAffinity(100000), equalChoices(backends, 0)
		housed(a, choices)
		var p *Picker
		var now time.Duration
		var flows []flow
		model, draining := map[int]*session{}, map[uint32]bool{}
		rebuild := func() {
			spec := Spec{Policy: PolicyRoundRobin, TableSize: 251, Affinity: a}
			for _, c := range choices {
				if c.Home.Open() && draining[c.ID] {
					spec.Draining = append(spec.Draining, c)
				} else if c.Home.Open() {
					spec.Choices = append(spec.Choices, c)
				}
			}
			p = NewPicker(spec, p)
		}
		rebuild()
		current := func(client int) *session {
			if s := model[client]; s != nil && (s.open > 0 || s.expiry > now && !draining[s.backend]) {
				return s
			}
			return nil
		}
		backend := rapid.Uint32Range(0, backends-1)
		t.Repeat(map[string]func(*rapid.T){
			"open": func(t *rapid.T) {
				client := rapid.IntRange(0, clients-1).Draw(t, "client")
				if len(flows) == entriesPerSet-clients {
					t.Skip("a set could fill")
				}
				id, outcome := p.Pick(requestAt(client, now))
				s := current(client)
				if s != nil && (outcome != Picked || id != s.backend) || s == nil && outcome == Picked && draining[id] {
					t.Fatalf("client %d went to %d, and has %+v", client, id, s)
				}
				if outcome == Picked && s == nil {
					s = &session{backend: id}
				}
				model[client] = s
				if s != nil {
					s.open++
					flows = append(flows, flow{client, id, choices[id].Home.Hold(request(client).Source, 0, Unproven, now), s})
				}
			},
			"prove or close": func(t *rapid.T) {
				if len(flows) == 0 {
					t.Skip("no flow")
				}
				i := rapid.IntRange(0, len(flows)-1).Draw(t, "flow")
				f := flows[i]
				if home, source := choices[f.backend].Home, request(f.client).Source; rapid.Bool().Draw(t, "close") {
					home.Release(source, f.hold, now)
					f.session.open, f.session.expiry, flows = f.session.open-1, now+testTTL, slices.Delete(flows, i, i+1)
				} else if held := home.Hold(source, f.hold, Proven, now); held != f.hold {
					t.Fatalf("hold %d became %d", f.hold, held)
				}
			},
			"wait": func(t *rapid.T) { now += testTTL / time.Duration(rapid.IntRange(1, 3).Draw(t, "fraction")) },
			"drain or enable": func(t *rapid.T) {
				id := backend.Draw(t, "backend")
				draining[id] = !draining[id]
				rebuild()
			},
			"fail or recover": func(t *rapid.T) {
				id := backend.Draw(t, "backend")
				choices[id].Home = a.Home(choices[id].Home, !choices[id].Home.Open())
				maps.DeleteFunc(model, func(_ int, s *session) bool { return s == nil || s.backend == id })
				rebuild()
			},
			"": func(t *rapid.T) {
				for client := range clients {
					r, s := requestAt(client, now), current(client)
					if got := remembers(p, r); got != (s != nil) {
						t.Fatalf("client %d remembered: %v", client, got)
					}
					id, _ := p.PickStateless(r)
					if preview, _ := p.DryRun(r); s != nil && (id != s.backend || preview.ID != id || !preview.Remembered) {
						t.Fatalf("client %d goes to %d without a flow and by %+v, want %d", client, id, preview, s.backend)
					}
				}
			},
		})
	})
}

func TestAFullSetKeepsRealClientsAndOpenFlowsLongest(t *testing.T) {
	choices := equalChoices(1, 0)
	p := persistent(newTestAffinity(entriesPerSet), choices, nil)
	home, now := choices[0].Home, time.Duration(0)
	open := func(client int, standing Standing) Hold {
		now++
		mustPick(t, p, requestAt(client, now))
		return home.Hold(request(client).Source, 0, standing, now)
	}
	expect := func(after string, want ...bool) {
		t.Helper()
		for client, want := range want {
			if got := remembers(p, requestAt(client, now)); got != want {
				t.Errorf("after %s, client %d is remembered: %v", after, client, got)
			}
		}
	}
	open(0, Proven)
	home.Release(request(1).Source, open(1, Proven), now)
	evicted := open(2, Unproven)
	for forged := range 100 {
		open(100+forged, Unproven)
	}
	expect("forged packets", true, true, false)

	open(2, Proven)
	home.Release(request(2).Source, evicted, now) // it must not undo the later flow's hold
	for client := 200; client < 300; client++ {
		home.Release(request(client).Source, open(client, Proven), now)
	}
	expect("many real clients", true, false, true)
	if held := open(100, Unproven); held != 0 {
		t.Error("a forged packet took a place in a set of real clients")
	}
	for client := 300; client < 400; client++ {
		open(client, Proven)
	}
	now += 2 * testTTL
	expect("many open flows", true, false, true)
}

func TestAPeersFlowOverrulesOnlyAnIdleClient(t *testing.T) {
	choices := equalChoices(2, 0)
	p := persistent(newTestAffinity(entriesPerSet), choices, nil)
	for client, idle := range []bool{true, false} {
		r := request(client)
		own := mustPick(t, p, r)
		if !idle {
			choices[own].Home.Hold(r.Source, 0, Proven, 0)
		}
		choices[1-own].Home.Hold(r.Source, 0, Foreign, 0)
		if moved := mustPick(t, p, r) != own; moved != idle {
			t.Errorf("idle: %v, and moved: %v", idle, moved)
		}
	}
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
	diverted := mustPick(t, p, request(1))
	if diverted == remembered {
		t.Fatal("a persistent client passed its backend's limit")
	}
	choices[diverted].Home.Hold(request(1).Source, 0, Proven, 0)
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
	housed(spec.Affinity, spec.Choices)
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

func TestARequestHoldsItsClientAgainAfterTheBackendWasDown(t *testing.T) {
	a, r := newTestAffinity(10), requestAt(1, Now()+2*testTTL)
	var open Requests
	home := a.Home(nil, true)
	open.SetHome(home)
	open.Begin(r.Source) // a tunnel, which outlives the failure
	for _, up := range []bool{false, true} {
		home = a.Home(home, up)
		open.SetHome(home)
	}
	open.Begin(r.Source)
	if p := persistent(a, []Choice{{Name: "a", Weight: 1, Load: new(Load), Home: home}}, nil); !remembers(p, r) {
		t.Error("the client is forgotten while its request is open")
	}
}
