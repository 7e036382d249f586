package backendhost

import (
	"testing"

	"example.com/fwd/internal/lab/formattest"
	"example.com/fwd/internal/wire/packet"
)

func TestTheFirstFormatIsReadAsEver(t *testing.T) {
	const path = "testdata/v1/record.json"
	r := formattest.JSON[record](t, path)
	if err := new(record).parse(formattest.Read(t, path)); err != nil || r.Made[5].Filter.Rules[0].Tunnel != packet.GUE {
		t.Errorf("%v; read as %+v", err, r)
	}
}
