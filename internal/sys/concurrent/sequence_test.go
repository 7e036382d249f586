package concurrent

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestASequenceKeepsItsOrder(t *testing.T) {
	var s Sequence
	if !Poll(s.Done()) {
		t.Error("an empty sequence is not done")
	}
	synctest.Test(t, func(t *testing.T) {
		var order []int
		for i := range 3 {
			s.Go(func() {
				time.Sleep(time.Duration(3-i) * time.Second)
				order = append(order, i)
			})
		}
		first := s.Done()
		s.Go(func() { time.Sleep(time.Hour) })
		if Poll(first) || Await(first, 5*time.Second) {
			t.Error("it was done too soon")
		}
		if !Await(first, time.Minute) || !slices.Equal(order, []int{0, 1, 2}) {
			t.Errorf("after a minute, these have run: %v", order)
		}
		<-s.Done()
	})
}
