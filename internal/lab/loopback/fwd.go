// Package loopback runs control.Run for tests, with HTTP services and backends on
// loopback. It needs no root. The file, the admin socket and state_dir are real.
//
// Start runs fwd in a copy of the test binary, so that the race detector also covers
// its successors. The package's TestMain must then be Main. StartInProcess is much
// cheaper, but has no signals or upgrades.
package loopback

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/control"
	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

// Timeout is how long anything is waited for. Only a failing test waits that long.
const Timeout = 30 * time.Second

// Fwd is one instance, through all its upgrades and restarts. The test's end stops it.
type Fwd struct {
	admin.Client
	// Dir is the instance's own folder, which holds the next two.
	Dir, File, StateDir string
	// Address is free for a service, and Monitor is admin.listen.
	Address, Monitor string

	t   testing.TB
	log *logPipe // nil until a process has been launched
	// Every process has lifeline as its standard input, and exits when that ends.
	lifeline *os.File
}

// New prepares an instance. Write its file, and then start it.
func New(t testing.TB) *Fwd {
	t.Helper()
	dir, err := os.MkdirTemp("", "fwd-test-") // the name of t.TempDir can be too long for a socket
	labtest.Check(t, err)
	t.Cleanup(func() { labtest.Check(t, os.RemoveAll(dir)) })
	return &Fwd{
		Client: admin.Client{Socket: filepath.Join(dir, "fwd.sock")},
		Dir:    dir, File: filepath.Join(dir, "fwd.yaml"), StateDir: filepath.Join(dir, "state"),
		Address: FreeAddress(t), Monitor: FreeAddress(t), t: t,
	}
}

// Write replaces the configuration file with text, followed by admin and state_dir.
func (f *Fwd) Write(text string) *Fwd {
	f.t.Helper()
	f.WriteFile(filepath.Base(f.File), fmt.Sprintf("%s\nadmin: {socket: %q, listen: %q}\nstate_dir: %q\n", text, f.Socket, f.Monitor, f.StateDir))
	return f
}

// WriteFile replaces a file in Dir atomically, and returns its path.
func (f *Fwd) WriteFile(name, text string) string {
	f.t.Helper()
	path := filepath.Join(f.Dir, name)
	labtest.Check(f.t, os.WriteFile(path+".next", []byte(text), 0o600))
	labtest.Check(f.t, os.Rename(path+".next", path))
	return path
}

// Apply writes the configuration file and reloads it.
func (f *Fwd) Apply(text string) error {
	f.t.Helper()
	_, err := f.Write(text).Reload(f.t.Context())
	return err
}

// StartInProcess calls control.Run, and waits until it answers. log may be nil. stop does
// what SIGTERM would, and waits.
func (f *Fwd) StartInProcess(log *zap.Logger) (stop func(), err error) {
	ctx, cancel := context.WithCancel(context.Background())
	running, ended := context.WithCancelCause(context.Background())
	var runErr error
	go func() {
		runErr = control.Run(ctx, control.Options{File: f.File, Version: "test", Log: log})
		ended(runErr)
	}()
	if err := f.awaitAnswer(running); err != nil {
		cancel()
		return nil, err
	}
	stop = sync.OnceFunc(func() {
		cancel()
		<-running.Done()
		if runErr != nil {
			f.t.Errorf("fwd ended with: %v", runErr)
		}
	})
	f.t.Cleanup(stop)
	return stop, nil
}

func (f *Fwd) awaitAnswer(running context.Context) error {
	return lab.Await(running, Timeout, func() error {
		_, err := f.Status(running)
		return err
	})
}

// MustStatus returns the status, or ends the test.
func (f *Fwd) MustStatus() admin.Status {
	f.t.Helper()
	status, err := f.Status(context.Background())
	labtest.Check(f.t, err)
	return status
}

// AwaitState waits until a backend is in a state, such as "down".
func (f *Fwd) AwaitState(pool string, b *Backend, state string) {
	f.t.Helper()
	Eventually(f.t, func() error {
		found, err := f.Backends(f.t.Context(), pool, b.Address)
		if err == nil && found[0].State != state {
			return fmt.Errorf("backend %s is %s, not %s", b.Name, found[0].State, state)
		}
		return err
	})
}

// Probe gets a page of admin.listen, such as /healthz.
func (f *Fwd) Probe(path string) (string, error) { return Get("", f.Monitor+path) }

// Get requests ADDRESS/PATH on a new connection, from a loopback address or, for "", from
// 127.0.0.1. Any status but 200 is an error.
func Get(from, target string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Timeout)
	defer cancel()
	body, err := open(ctx, from, target)
	if err != nil {
		return "", err
	}
	defer body.Close()
	text, err := io.ReadAll(body)
	return string(text), err
}

func open(ctx context.Context, from, target string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+target, nil)
	if err != nil {
		return nil, err
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: dialerFrom(from).DialContext}}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		text, _ := io.ReadAll(response.Body) // the status is the error
		return nil, fmt.Errorf("%s answered %s: %s", target, response.Status, text)
	}
	return response.Body, nil
}

// Eventually waits until met returns nil, and ends the test if it never does.
func Eventually(t testing.TB, met func() error) {
	t.Helper()
	labtest.Check(t, lab.Await(context.Background(), Timeout, met))
}
