package host

import (
	"os"
	"path/filepath"
	"testing"
)

func TestBeingWrittenSeesWritersOnly(t *testing.T) {
	path := filepath.Join(t.TempDir(), "fwd.yaml")
	if BeingWritten(path) {
		t.Error("a missing file is being written")
	}
	for _, c := range []struct {
		flags int
		want  bool
	}{{os.O_CREATE | os.O_WRONLY, true}, {os.O_RDONLY, false}, {os.O_RDWR, true}} {
		file, err := os.OpenFile(path, c.flags, 0o600)
		if err != nil {
			t.Fatal(err)
		}
		open := BeingWritten(path)
		_ = file.Close()
		if closed := BeingWritten(path); open != c.want || closed {
			t.Errorf("with flags %#x: %t while open, %t once closed", c.flags, open, closed)
		}
	}
}
