package config

import (
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLoadRefusesWhatIsNotAFile(t *testing.T) {
	dir := t.TempDir()
	fifo, huge := filepath.Join(dir, "fifo"), filepath.Join(dir, "huge")
	must(t, syscall.Mkfifo(fifo, 0o600))
	must(t, os.WriteFile(huge, nil, 0o600))
	must(t, os.Truncate(huge, 1<<32))
	for path, want := range map[string]string{
		dir:              ": this is a directory",
		dir + "/missing": ": cannot read the file: no such file",
		"/dev/zero":      ": this is a device",
		fifo:             ":1: the file is empty",
		huge:             ": the file is larger",
	} {
		_, err := Load(path)
		if errs, ok := errors.AsType[Errors](err); !ok || !strings.HasPrefix(errs.Error(), path+want) {
			t.Errorf("got %v, want %s%s", err, path, want)
		}
	}
}

func TestLoadReadsAPipeThatEnds(t *testing.T) {
	reader, writer, err := os.Pipe()
	must(t, err)
	defer reader.Close()
	path := fmt.Sprintf("/dev/fd/%d", reader.Fd())
	if _, err := readPipe(path, time.Millisecond); err == nil || !strings.Contains(err.Error(), "did not end") {
		t.Errorf("a silent pipe gave %v", err)
	}

	_, err = writer.WriteString(smallest + "state_dir: state")
	must(t, errors.Join(err, writer.Close()))
	cfg, err := Load(path)
	must(t, err)
	want, err := filepath.Abs("state")
	must(t, err)
	assertEqual(t, cfg.StateDir, want)
}

func TestCAFileIsReadFromBesideTheFile(t *testing.T) {
	server := httptest.NewTLSServer(nil)
	server.Close()
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	dir := t.TempDir()
	path := filepath.Join(dir, "fwd.yaml")
	must(t, os.WriteFile(filepath.Join(dir, "ca.pem"), ca, 0o600))
	must(t, os.WriteFile(path, []byte(withPool("health: {type: https, ca_file: ca.pem}")), 0o600))
	cfg, err := Load(path)
	must(t, err)
	assertEqual(t, cfg.Pools[0].Health.CA, ca)
}
