package anycast

import (
	"testing"
)

func TestReadsV1DrainFile(t *testing.T) {
	if drain := loadDrain("testdata/v1"); !drain.drained {
		t.Error("a node that was drained before an upgrade would draw traffic again")
	}
}
