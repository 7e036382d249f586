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

func testDevice(ifindex, queues, twoWayQueues int) *device {
	d := &device{queues: queues, twoWayQueues: twoWayQueues, inUse: true}
	d.Index, d.MTU = ifindex, 1500
	return d
}

func every(*device) bool { return true }
func none(*device) bool  { return false }

func TestEveryQueueIsServedByAWorkerThatCanSendEverywhere(t *testing.T) {
	s := &Set{CPUs: []int{1, 2, 3}, topology: topology{devices: []*device{testDevice(7, 5, 2), testDevice(8, 3, 3)}}}
	want := [][]xsk.Queue{
		{{Ifindex: 7, ID: 0}, {Ifindex: 8, ID: 0}, {Ifindex: 7, ID: 2}, {Ifindex: 8, ID: 2}, {Ifindex: 7, ID: 4}},
		{{Ifindex: 7, ID: 1}, {Ifindex: 8, ID: 1}, {Ifindex: 7, ID: 3}},
	}
	if plan := s.planSocketsLocked(every, none); !plan.hasQueues(want) {
		t.Errorf("got %v", plan.queues)
	}
}

func TestFrameSizeFollowsMTU(t *testing.T) {
	for mtu, want := range map[int]xsk.Options{
		1774: {}, 1775: {LargeFrames: true}, 3046: {LargeFrames: true}, 3047: {LargeFrames: true, MultiBuffer: xsk.HasMultiBuffer()},
	} {
		d := testDevice(7, 1, 1)
		d.MTU = mtu
		m := chooseModes(&config.Dataplane{}, []*device{d}, none)
		if m.copyMode != want || m.zeroCopy != (xsk.Options{ZeroCopy: true, LargeFrames: true, MultiBuffer: want.MultiBuffer}) {
			t.Errorf("MTU %d: %+v", mtu, m)
		}
	}
}

func TestAnMTUThatCannotBeSentIsRefused(t *testing.T) {
	portInterface := &rtnl.Interface{Ethernet: true, Link: fib.Link{MTU: 34798}}
	if err := checkPort(portInterface); (err == nil) != xsk.HasMultiBuffer() {
		t.Errorf("got %v", err)
	}
	portInterface.MTU++
	if err := checkPort(portInterface); err == nil || !strings.Contains(err.Error(), "lower it to 34798") {
		t.Errorf("got %v", err)
	}
}

func TestAMemberThatFailsMovesOnlyItsOwnFlows(t *testing.T) {
	members := []*device{testDevice(1, 1, 1), testDevice(2, 1, 1), testDevice(3, 1, 1), testDevice(4, 1, 1)}
	expectShares := func(by bucketDevices, want ...int) {
		t.Helper()
		got := make([]int, len(members))
		for _, d := range by {
			got[d.Index-1]++
		}
		if !slices.Equal(got, want) {
			t.Errorf("the members have %v buckets, want %v", got, want)
		}
	}
	before := assignBuckets(members)
	expectShares(before, 16, 16, 16, 16)
	members[1].inUse = false
	after := assignBuckets(members)
	expectShares(after, 22, 0, 21, 21)
	for bucket := range after {
		if after[bucket] != before[bucket] && before[bucket] != members[1] {
			t.Errorf("bucket %d left a member that works", bucket)
		}
	}
}
