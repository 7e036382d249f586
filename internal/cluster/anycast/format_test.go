package anycast

import (
	"testing"
)

func TestTheFirstDrainFileIsHeeded(t *testing.T) {
	if drain := loadDrain("testdata/v1"); !drain.on {
		t.Error("a node that was drained before an upgrade would draw traffic again")
	}
}
