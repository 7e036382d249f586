package accesslog

import (
	"bytes"
	"io"
	"os"
	"testing"
)

func TestAStuckReaderCostsEntriesAndEachIsCounted(t *testing.T) {
	from, to, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer from.Close()
	log := New()
	log.Use(to)
	const entries = 2 * backlog
	for range entries {
		log.Write(&Entry{Path: "/a\nb"})
	}
	go log.Close()
	text, err := io.ReadAll(from)
	if lines := bytes.Count(text, []byte("\n")); err != nil || log.Lost() == 0 || lines+int(log.Lost()) != entries {
		t.Errorf("of %d entries %d were written and %d lost, %v", entries, lines, log.Lost(), err)
	}
}
