package proxy

import (
	"bytes"
	"io"
	"os"
	"testing"
	"time"
)

func TestABlockedLogDropsAndCountsEntries(t *testing.T) {
	from, to, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer from.Close()
	log := NewAccessLog()
	log.SetFile(to)
	const entries = 2 * logQueueLength
	for range entries {
		log.Write(&LogEntry{Path: "/a\nb"})
	}
	go log.Close()
	text, err := io.ReadAll(from)
	if lines := bytes.Count(text, []byte("\n")); err != nil || log.Lost() == 0 || lines+int(log.Lost()) != entries {
		t.Errorf("of %d entries %d were written and %d lost, %v", entries, lines, log.Lost(), err)
	}
}

func TestAFileIsClosedWithoutWaitingForAnEntry(t *testing.T) {
	log := NewAccessLog()
	defer log.Close()
	use := func() *os.File {
		from, to, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { from.Close() })
		log.SetFile(to)
		return from
	}
	expectLines := func(from *os.File, want int) {
		t.Helper()
		_ = from.SetReadDeadline(time.Now().Add(time.Minute))
		if text, err := io.ReadAll(from); err != nil || bytes.Count(text, []byte("\n")) != want {
			t.Fatalf("read %q, %v; want %d lines", text, err, want)
		}
	}
	for range 2 { // the second follows a pause
		rotated, current := use(), use()
		expectLines(rotated, 0)
		log.Write(new(LogEntry))
		log.Pause()
		expectLines(current, 1)
	}
	log.Write(new(LogEntry))
	log.Close()
	if log.Lost() != 0 {
		t.Error("an entry that nobody wants counts as lost")
	}
}
