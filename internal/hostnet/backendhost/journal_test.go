package backendhost

import (
	"strings"
	"testing"
)

func TestDamagedOrNewerJournalIsRefused(t *testing.T) {
	const addressChange = `{"address": {"interface": "lo", "addr": "192.0.2.10"}}`
	r := new(journal)
	if err := r.parse([]byte(`{"version": 1, "made": [` + addressChange + `]}`)); err != nil || r.Applied[0].String() != "address 192.0.2.10 on lo" {
		t.Errorf("a journal of version 1 was read as %+v", r)
	}
	for text, want := range map[string]string{
		``: "damaged",
		`{"version": 1, "made": [` + addressChange:    "damaged",
		`{"made": [` + addressChange + `]}`:           "damaged",
		`{"version": 1, "made": [{"route": 1}]}`:      "damaged",
		`{"version": 1, "setups": [{"needs": [{}]}]}`: "damaged",
		`{"version": 2, "made": "in a new form"}`:     "use the fwd that wrote it",
	} {
		if err := new(journal).parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", text, err, want)
		}
	}
}
