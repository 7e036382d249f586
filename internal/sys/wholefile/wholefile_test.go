package wholefile

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReadWaitsForWritersOnly(t *testing.T) {
	path := filepath.Join(t.TempDir(), "list")
	must(t, os.WriteFile(path, []byte("whole"), 0o600))
	for flags, want := range map[int]error{os.O_WRONLY: ErrBeingWritten, os.O_RDWR: ErrBeingWritten, os.O_RDONLY: nil} {
		file, err := os.OpenFile(path, flags, 0)
		must(t, err)
		if _, err := Read(path, 5, 0); !errors.Is(err, want) {
			t.Errorf("while open with flags %#x: got %v, want %v", flags, err, want)
		}
		time.AfterFunc(2*retryInterval, func() { file.Close() })
		if data, err := Read(path, 5, time.Minute); string(data) != "whole" {
			t.Errorf("once closed: got %q, %v", data, err)
		}
	}
}

func TestNoWriterGetsInOnceTheFileIsFoundComplete(t *testing.T) {
	path := filepath.Join(t.TempDir(), "list")
	must(t, os.WriteFile(path, []byte("whole"), 0o600))
	r := reader{path: path, limit: 5, lease: func(fd uintptr) error {
		must(t, takeLease(fd))
		if _, err := os.OpenFile(path, os.O_WRONLY|os.O_TRUNC|unix.O_NONBLOCK, 0); !errors.Is(err, unix.EWOULDBLOCK) {
			t.Errorf("a writer got %v", err)
		}
		return nil
	}}
	if data, err := r.read(0); string(data) != "whole" {
		t.Errorf("got %q, %v", data, err)
	}
}

func TestWithoutALeaseTheFileMustBeQuiet(t *testing.T) {
	path := filepath.Join(t.TempDir(), "list")
	synctest.Test(t, func(t *testing.T) {
		write := func(text string) {
			must(t, errors.Join(os.WriteFile(path, []byte(text), 0o600), os.Chtimes(path, time.Now(), time.Now())))
		}
		r := reader{path: path, limit: 5, lease: func(uintptr) error { return unix.EACCES }}
		for _, text := range []string{"w", "wh", "who", "whole"} {
			write(text)
			if data, err := r.read(quietTime / 2); !errors.Is(err, ErrBeingWritten) {
				t.Errorf("got %q, %v from a growing file", data, err)
			}
		}
		if data, err := r.read(quietTime); string(data) != "whole" {
			t.Errorf("got %q, %v", data, err)
		}
	})
}
