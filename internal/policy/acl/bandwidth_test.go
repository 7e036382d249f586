package acl

import (
	"math"
	"slices"
	"testing"
	"time"
)

func limitedTo(b Bandwidth) *Policy {
	m := NewManager(nil)
	m.Configure(Config{Services: map[string]Service{"web": {Limits: Limits{Bandwidth: b}}}})
	return m.Policy()
}

// sendFor offers a second of packets from the given time on, and returns the bits that passed.
func sendFor(ls *Leases, p *Policy, from time.Duration, offered Bandwidth, size int) (passed float64) {
	packets := int(offered) / 8 / size
	for n := range packets {
		if ls.TakeBytes(p.Gate("web"), size, false, from+time.Second*time.Duration(n)/time.Duration(packets)) {
			passed += float64(8 * size)
		}
	}
	return passed
}

func TestPolicingHoldsForEveryPacketSize(t *testing.T) {
	const limit = 40e6
	for _, size := range []int{60, 1500, 9000} {
		p, ls := limitedTo(limit), new(Leases)
		sendFor(ls, p, 0, 2*limit, size)
		if passed := sendFor(ls, p, time.Second, 2*limit, size); math.Abs(passed/limit-1) > 0.02 {
			t.Errorf("packets of %d bytes got %.0f bit/s", size, passed)
		}
	}
}

func TestNodesDivideTheBandwidth(t *testing.T) {
	const limit = 40e6
	policies, leases := []*Policy{limitedTo(limit), limitedTo(limit)}, make([]Leases, 2)
	demands, passed := make([]Demand, 2), make([]float64, 2)
	for second := range time.Duration(6) {
		for i, p := range policies {
			passed[i] = sendFor(&leases[i], p, second*time.Second, limit*Bandwidth(1+i), 1000)
			demands[i] = p.Divide(slices.Delete(slices.Clone(demands), i, i+1), time.Second)
		}
	}
	if math.Abs((passed[0]+passed[1])/limit-1) > 0.03 || passed[1] < 1.5*passed[0] {
		t.Errorf("the nodes passed %.0f bit/s", passed)
	}
}

func TestPacingQueuesAndTakesBackWhatWasNotSent(t *testing.T) {
	gate := limitedTo(8192e3).Gate("web") // a token each millisecond
	for _, step := range []struct {
		tokens int
		want   time.Duration
	}{{250, 0}, {100, 100}, {100, 200}, {-100, 100}, {1, 101}} {
		if wait := gate.Wait(gate.Pace(step.tokens*bandwidthToken, time.Hour), time.Hour); wait != step.want*time.Millisecond {
			t.Errorf("%+v: waits %s", step, wait)
		}
	}
}

func TestQueuedBytesFollowTheShareAndTheLimit(t *testing.T) {
	p, busyPeer := limitedTo(8192e3), []Demand{{"web/bandwidth": 1000}}
	gate := p.Gate("web")
	p.Divide(busyPeer, time.Second)
	var turns []Turn
	for range 400_000 { // 100 s at the whole limit, in pieces of less than a token
		turns = append(turns, gate.Pace(bandwidthToken/4, Now()))
	}
	middle := turns[len(turns)/2]
	if wait := gate.Wait(middle, Now()); wait < 1000*time.Second {
		t.Errorf("at an idle node's share, it waits %s", wait)
	}
	if demand := p.Divide(nil, time.Second)["web/bandwidth"]; math.Abs(demand/100_000-1) > 0.01 {
		t.Errorf("the demand is %.0f tokens", demand)
	}
	if wait := gate.Wait(middle, Now()); wait < 30*time.Second || wait > 50*time.Second {
		t.Errorf("at the whole limit, it waits %s", wait)
	}
	if wait := limitedTo(1e9).Gate("web").Wait(middle, Now()); wait != 0 {
		t.Errorf("under another limit, it waits %s", wait)
	}
}
