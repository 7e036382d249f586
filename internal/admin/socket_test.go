package admin

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// shortSocketPath returns a relative path, since a socket's path is limited to 107 bytes.
func shortSocketPath(t *testing.T, name string) string {
	t.Chdir(t.TempDir())
	return name
}

func mustListen(t *testing.T, path string) *Server {
	t.Helper()
	server, err := Listen(path, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close(true) })
	return server
}

func expectError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestSocketIsPrivateAndRemovedOnClose(t *testing.T) {
	path := shortSocketPath(t, "run/fwd.sock")
	server := mustListen(t, path)
	for _, name := range []string{path, filepath.Dir(path)} {
		if info, err := os.Stat(name); err != nil || info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	server.Close(true)
	if _, err := os.Stat(filepath.Dir(path)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the folder is still there: %v", err)
	}
	_, err := Client{Socket: path}.Status(t.Context())
	expectError(t, err, "fwd is not running")
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	path := shortSocketPath(t, "fwd.sock")
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	stale.SetUnlinkOnClose(false)
	_ = stale.Close()
	mustListen(t, path)
	_, err = Listen(path, nil)
	expectError(t, err, "in use")

	if err := os.WriteFile("notes", []byte("kept"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = Listen("notes", nil)
	expectError(t, err, "is not a socket")
	if text, _ := os.ReadFile("notes"); string(text) != "kept" {
		t.Errorf("the file now has %q", text)
	}
}

// failingBalancer returns its arguments in an error.
type failingBalancer struct{ Balancer }

func (failingBalancer) Drain(pool, backend string) ([]Backend, error) {
	return nil, errors.Join(errors.New(pool), errors.New(backend))
}

func TestNamesAndErrorsCrossTheSocketUnchanged(t *testing.T) {
	path := shortSocketPath(t, "fwd.sock")
	mustListen(t, path).Serve(failingBalancer{})
	const pool, backend = `a&backend=b#c/é+"`, "[2001:db8::1%25]:80"
	if _, err := (Client{Socket: path}).Drain(t.Context(), pool, backend); err == nil || err.Error() != pool+"\n"+backend {
		t.Errorf("got %v", err)
	}
}
