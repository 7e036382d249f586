package dataplane_test

import (
	"testing"

	"example.com/fwd/dataplane"
	"example.com/fwd/internal/wire/packet"
	"example.com/fwd/internal/worker/flowrecord"
)

func TestFlowsThatChangeDuringAPrecopyAreNotLeftForThePause(t *testing.T) {
	const many, few = dataplane.PrecopyRest + 1, 7
	s := setup{mode: "nat", family: ipv4, outer: ipv4, dataplaneKeys: ", max_flows: 20000, timeouts: {udp: 1h}"}
	old, successor := s.start(t), s.start(t)
	send := func(first, flows int) {
		for n := range flows {
			old.Feed(front, old.frame(front, old.flow(packet.UDP, uint16(1024+first+n)).request(0, "").IP()))
		}
	}
	send(0, many+few)
	successor.Advance(0)
	from, to := old.PausedEngine(old.Pipeline), successor.PausedEngine(successor.Pipeline)

	var count flowrecord.RestoreStats
	var copied, news int
	rest, err := from.Precopy(func(records []flowrecord.Record) error {
		copied += len(records)
		if copied == many+few {
			send(0, many) // a second datagram makes a flow last
		}
		return to.Restore(records, 0, &count)
	}, func(records []flowrecord.Record) error {
		news += len(records)
		if news == many {
			send(many, few)
		}
		return to.Replace(records, &count)
	})
	if err != nil || news != many {
		t.Fatalf("%d flows were sent again before the pause, want %d; %v", news, many, err)
	}
	if err := rest(); err != nil || news-many != few {
		t.Errorf("%d flows were sent in the pause, want %d; %v", news-many, few, err)
	}
	successor.expectFlows(many + few)
	if successor.Lasting() != many+few {
		t.Errorf("%d of %d flows arrived as lasting ones", successor.Lasting(), many+few)
	}

	owed := 0
	if err := from.Changes(func(records []flowrecord.Record) error { owed += len(records); return nil }); err != nil || owed != many+few {
		t.Errorf("were the upgrade to fail, %d of %d flows would be recorded against a crash; %v", owed, many+few, err)
	}
}
