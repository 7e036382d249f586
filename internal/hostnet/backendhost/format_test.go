package backendhost

import (
	"testing"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/wire/packet"
)

func TestJournalVersion1IsReadable(t *testing.T) {
	const path = "testdata/v1/record.json"
	r := formattest.JSON[journal](t, path)
	if err := new(journal).parse(formattest.Read(t, path)); err != nil || r.Applied[5].Filter.Rules[0].Tunnel != packet.GUE {
		t.Errorf("%v; read as %+v", err, r)
	}
}
