package nic

import (
	"slices"
	"strings"
	"testing"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/hostnet/fib"
	"example.com/fwd/internal/hostnet/rtnl"
	"example.com/fwd/internal/xdp/xsk"
)

func card(ifindex, queues, twoWayQueues int) *device {
	d := &device{queues: queues, twoWayQueues: twoWayQueues, inUse: true}
	d.Index, d.MTU = ifindex, 1500
	return d
}

func every(*device) bool { return true }
func none(*device) bool  { return false }

func TestEveryQueueIsServedByAWorkerThatCanSendEverywhere(t *testing.T) {
	s := &Set{CPUs: []int{1, 2, 3}, topology: topology{devices: []*device{card(7, 5, 2), card(8, 3, 3)}}}
	want := [][]xsk.Queue{
		{{Ifindex: 7, ID: 0}, {Ifindex: 8, ID: 0}, {Ifindex: 7, ID: 2}, {Ifindex: 8, ID: 2}, {Ifindex: 7, ID: 4}},
		{{Ifindex: 7, ID: 1}, {Ifindex: 8, ID: 1}, {Ifindex: 7, ID: 3}},
	}
	if plan := s.planSockets(every, none); !plan.hasQueues(want) {
		t.Errorf("got %v", plan.queues)
	}
}

func TestBuffersHoldWhatTheCardWrites(t *testing.T) {
	for mtu, want := range map[int]xsk.Options{
		1774: {}, 1775: {LargeFrames: true}, 3046: {LargeFrames: true}, 3047: {LargeFrames: true, MultiBuffer: xsk.HasMultiBuffer()},
	} {
		d := card(7, 1, 1)
		d.MTU = mtu
		m := chooseModes(&config.Dataplane{}, []*device{d}, none)
		if m.copying != want || m.zeroCopy != (xsk.Options{ZeroCopy: true, LargeFrames: true, MultiBuffer: want.MultiBuffer}) {
			t.Errorf("MTU %d: %+v", mtu, m)
		}
	}
}

func TestAnMTUThatCannotBeSentIsRefused(t *testing.T) {
	trunk := &rtnl.Interface{Ethernet: true, Link: fib.Link{MTU: 34798}}
	if err := checkTrunk(trunk); (err == nil) != xsk.HasMultiBuffer() {
		t.Errorf("got %v", err)
	}
	trunk.MTU++
	if err := checkTrunk(trunk); err == nil || !strings.Contains(err.Error(), "lower it to 34798") {
		t.Errorf("got %v", err)
	}
}

func TestAMemberThatFailsMovesOnlyItsOwnFlows(t *testing.T) {
	members := []*device{card(1, 1, 1), card(2, 1, 1), card(3, 1, 1), card(4, 1, 1)}
	expectShares := func(by senders, want ...int) {
		t.Helper()
		got := make([]int, len(members))
		for _, d := range by {
			got[d.Index-1]++
		}
		if !slices.Equal(got, want) {
			t.Errorf("the members have %v buckets, want %v", got, want)
		}
	}
	before := spread(members)
	expectShares(before, 16, 16, 16, 16)
	members[1].inUse = false
	after := spread(members)
	expectShares(after, 22, 0, 21, 21)
	for bucket := range after {
		if after[bucket] != before[bucket] && before[bucket] != members[1] {
			t.Errorf("bucket %d left a member that works", bucket)
		}
	}
}
