package health

import (
	"context"
	"testing"
)

func TestWhatIsLearnedOfARangesPort(t *testing.T) {
	var port RangePort
	var reply error
	expect := func(number uint16, gives error, passes bool) {
		t.Helper()
		reply = gives
		probe := port.Probe(number, func(context.Context) error { return reply }, func(context.Context) error { return nil })
		if err := probe(t.Context()); (err == nil) != passes {
			t.Errorf("port %d gave %v, and the check %v", number, gives, err)
		}
	}
	expect(7000, nil, true)
	expect(7000, nil, true)
	expect(7000, ErrRefused, false)
	expect(30000, nil, true) // it was waiting for one client
	expect(30000, ErrRefused, true)
	port.FollowPeers()
	expect(30000, ErrRefused, false)
}
