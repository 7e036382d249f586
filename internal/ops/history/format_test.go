package history

import (
	"testing"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/lab/labtest"
)

func TestReadsV1Format(t *testing.T) {
	formattest.JSON[index](t, "testdata/v1/history/index.json")
	h, err := Open("testdata/v1")
	labtest.Check(t, err)
	source, number, err := h.Find(0)
	labtest.Check(t, err)
	if _, err := source.Parse(); err != nil || number != 1 || source.Dir != "/etc/fwd" {
		t.Errorf("a rollback leads to revision %d in %s: %v", number, source.Dir, err)
	}
}
