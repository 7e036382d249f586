// Package admin is the protocol between a running balancer and the commands
// that talk to it: JSON over HTTP on a Unix socket.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// The routes.
const (
	statusPath   = "/v1/status"
	reloadPath   = "/v1/reload"
	drainPath    = "/v1/drain"
	enablePath   = "/v1/enable"
	backendsPath = "/v1/backends"
)

// Balancer is what the socket gives access to.
type Balancer interface {
	Status() (Status, error)
	// Reload returns once the file is in force, or with why it was refused.
	Reload() (ConfigState, error)
	// These three return the state of the addresses that a backend stands for.
	Drain(pool, backend string) ([]Backend, error)
	Enable(pool, backend string) ([]Backend, error)
	Backends(pool, backend string) ([]Backend, error)
}

type refusal struct {
	Error string `json:"error"`
}

type reply interface {
	Status | ConfigState | []Backend
}

// Server is the admin socket.
type Server struct {
	listener net.Listener
	http     http.Server
	madeDir  string
}

// Listen takes the socket, for its owner alone. Clients wait until Serve.
func Listen(path string) (*Server, error) {
	s := &Server{}
	dir := filepath.Dir(path)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		s.madeDir = dir
	}
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		if err := removeStale(path); err != nil {
			return nil, err
		}
		s.listener, err = (&net.ListenConfig{Control: keepPrivate}).Listen(context.Background(), "unix", path)
	}
	if err != nil {
		return nil, fmt.Errorf("admin socket: %w; set admin.socket to a path that fwd may write", err)
	}
	return s, nil
}

// keepPrivate sets the mode before bind, which gives it to the file.
func keepPrivate(_, _ string, conn syscall.RawConn) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(controlErr, err)
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil //nolint:nilerr // listening will say what is wrong, if anything is
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("admin socket %s exists and is not a socket; remove it, or change admin.socket", path)
	}
	conn, err := net.Dial("unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		_ = conn.Close()
	}
	return fmt.Errorf("admin socket %s is in use by another fwd; stop that, or change admin.socket", path)
}

// Serve answers requests in the background.
func (s *Server) Serve(b Balancer) {
	mux := http.NewServeMux()
	mux.Handle("GET "+statusPath, answer(func(*http.Request) (Status, error) { return b.Status() }))
	mux.Handle("POST "+reloadPath, answer(func(*http.Request) (ConfigState, error) { return b.Reload() }))
	mux.Handle("POST "+drainPath, aboutBackend(b.Drain))
	mux.Handle("POST "+enablePath, aboutBackend(b.Enable))
	mux.Handle("GET "+backendsPath, aboutBackend(b.Backends))
	s.http.Handler, s.http.ReadHeaderTimeout = mux, 10*time.Second
	go func() { _ = s.http.Serve(s.listener) }() // it ends when Close closes the listener
}

func aboutBackend(do func(pool, backend string) ([]Backend, error)) http.Handler {
	return answer(func(r *http.Request) ([]Backend, error) {
		return do(r.URL.Query().Get("pool"), r.URL.Query().Get("backend"))
	})
}

func answer[T reply](do func(*http.Request) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		result, err := do(r)
		// A failed write means that the client has gone.
		if err != nil {
			w.WriteHeader(http.StatusUnprocessableEntity)
			_ = json.NewEncoder(w).Encode(refusal{err.Error()})
			return
		}
		_ = json.NewEncoder(w).Encode(result)
	})
}

// Close removes the socket, and its folder if Listen made that.
func (s *Server) Close() {
	_ = s.http.Close()
	_ = s.listener.Close()
	if s.madeDir != "" {
		_ = os.Remove(s.madeDir) // it stays if something else is in it
	}
}
