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

	"example.com/fwd/internal/sys/printable"
)

// The routes.
const (
	statusPath   = "/v1/status"
	reloadPath   = "/v1/reload"
	upgradePath  = "/v1/upgrade"
	drainPath    = "/v1/drain"
	enablePath   = "/v1/enable"
	backendsPath = "/v1/backends"
	warningPath  = "/v1/pool-warning"
)

// Balancer is the running balancer, as the admin socket's handlers call it.
type Balancer interface {
	BlockCommands
	ConfigCommands
	NodeCommands
	Inspector
	Status() (Status, error)
	OrderFleet(FleetOrder) ([]Outcome, error)
	// These three return the state of each of a backend's addresses. A DNS name may have several.
	Drain(pool, backend string) ([]Backend, error)
	Enable(pool, backend string) ([]Backend, error)
	Backends(pool, backend string) ([]Backend, error)
	PoolWarning(pool string) (PoolWarning, error)
}

// PoolWarning says that a pool has no backend left for some clients. Text is empty if it has.
type PoolWarning struct {
	Text string `json:"warning,omitempty"`
}

// ErrStopping is a Balancer's error once it has stopped or handed over to a successor.
var ErrStopping = errors.New("fwd is stopping")

type errorBody struct {
	Error string `json:"error"`
}

// Server is the admin socket.
type Server struct {
	// Fallback, if set before Serve, handles the GET requests that match no admin route.
	Fallback http.Handler

	path       string
	listener   *net.UnixListener
	http       HTTPServer
	createdDir string
}

// Listen creates the socket with access for its owner alone, or takes over an inherited one.
// Clients wait until Serve.
func Listen(path string, inherited *os.File) (*Server, error) {
	s := &Server{path: path}
	dir := filepath.Dir(path)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		s.createdDir = dir
	}
	var listener net.Listener
	err := os.MkdirAll(dir, 0o700)
	if inherited != nil {
		defer inherited.Close()
		listener, err = net.FileListener(inherited)
	} else if err == nil {
		if err := removeStale(path); err != nil {
			return nil, err
		}
		listener, err = (&net.ListenConfig{Control: chmodOwnerOnly}).Listen(context.Background(), "unix", path)
	}
	if err != nil {
		return nil, fmt.Errorf("admin socket: %w; set admin.socket to a path that fwd may write", err)
	}
	s.listener = listener.(*net.UnixListener)
	s.listener.SetUnlinkOnClose(false)
	return s, nil
}

// SyscallConn exposes the listening socket, so that it can be passed to a successor.
func (s *Server) SyscallConn() (syscall.RawConn, error) { return s.listener.SyscallConn() }

// chmodOwnerOnly sets the socket's mode before bind, so that its file is never open to others.
func chmodOwnerOnly(_, _ string, conn syscall.RawConn) error {
	var err error
	controlErr := conn.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(controlErr, err)
}

// removeStale removes the socket at path if nothing listens on it.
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
	serveConfig(mux, b)
	serveInspection(mux, b)
	serveNode(mux, b)
	serveBlocks(mux, b)
	mux.Handle("GET "+statusPath, jsonHandler(func(*http.Request) (Status, error) { return b.Status() }))
	mux.Handle("POST "+reloadPath, jsonHandler(func(*http.Request) (ConfigState, error) { return b.Reload() }))
	mux.Handle("POST "+upgradePath, jsonHandler(func(r *http.Request) (UpgradeResult, error) { return b.Upgrade(r.URL.Query().Get("binary")) }))
	mux.Handle("POST "+drainPath, backendHandler(b.Drain))
	mux.Handle("POST "+enablePath, backendHandler(b.Enable))
	mux.Handle("GET "+backendsPath, backendHandler(b.Backends))
	mux.Handle("GET "+warningPath, jsonHandler(func(r *http.Request) (PoolWarning, error) { return b.PoolWarning(r.URL.Query().Get("pool")) }))
	mux.Handle("POST "+fleetPath+"{verb}", fleetOrderHandler(b))
	if s.Fallback != nil {
		mux.Handle("GET /", s.Fallback)
	}
	s.http.Handler, s.http.ReadHeaderTimeout = mux, 10*time.Second
	s.http.Start(s.listener)
}

func backendHandler(do func(pool, backend string) ([]Backend, error)) http.Handler {
	return jsonHandler(func(r *http.Request) ([]Backend, error) {
		return do(r.URL.Query().Get("pool"), r.URL.Query().Get("backend"))
	})
}

func jsonHandler[T any](do func(*http.Request) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		result, err := do(r)
		if err != nil {
			writeError(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(printable.JSONWriter(w)).Encode(result) // it fails if the client has gone
	})
}

func writeError(w http.ResponseWriter, err error) {
	status := http.StatusUnprocessableEntity
	if errors.Is(err, ErrStopping) {
		status = http.StatusServiceUnavailable
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(printable.JSONWriter(w)).Encode(errorBody{printable.Error(err)})
}

// StopAccepting leaves new clients to the successor, which shares the socket.
func (s *Server) StopAccepting() { _ = s.listener.Close() }

// Close stops the server, and gives responses under way a second to finish. With remove, it
// also deletes the socket, and its folder if Listen created that.
func (s *Server) Close(remove bool) {
	if remove {
		_ = os.Remove(s.path) // first, since a socket that refuses is the sign of a crash
	}
	s.StopAccepting()
	s.http.Finish(CloseGrace)
	if remove && s.createdDir != "" {
		_ = os.Remove(s.createdDir) // it stays if something else is in it
	}
}
