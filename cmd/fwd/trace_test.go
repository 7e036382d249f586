package main

import (
	"strings"
	"testing"

	"example.com/fwd/internal/admin"
)

func TestTraceSpellsOutAnInterfacesControlCharacters(t *testing.T) {
	entry := admin.TraceEntry{Received: &admin.Packet{Interface: "東\x1b\u202e\xff"}}
	var text, capture strings.Builder
	if err := printTraceEntry(&text, entry); err != nil {
		t.Fatal(err)
	}
	if err := (&pcapngWriter{&capture, map[pcapngInterface]uint32{}}).writeEntry(entry); err != nil {
		t.Fatal(err)
	}
	for _, got := range []string{text.String(), capture.String()} {
		if !strings.Contains(got, `東\x1b\u202e\xff`) {
			t.Errorf("got %q", got)
		}
	}
}
