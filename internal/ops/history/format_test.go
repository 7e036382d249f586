package history

import (
	"testing"

	"example.com/fwd/internal/lab/formattest"
)

func TestReadsV1Format(t *testing.T) {
	formattest.JSON[index](t, "testdata/v1/history/index.json")
	h, err := Open("testdata/v1")
	check(t, err)
	source, number, err := h.Find(0)
	check(t, err)
	if _, err := source.Parse(); err != nil || number != 1 || source.Dir != "/etc/fwd" {
		t.Errorf("a rollback leads to revision %d in %s: %v", number, source.Dir, err)
	}
}
