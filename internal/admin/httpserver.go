package admin

import (
	"net"
	"net/http"
	"sync"
	"time"

	"example.com/fwd/internal/sys/concurrent"
)

// CloseGrace is how long the admin socket and admin.listen go on answering once they close.
const CloseGrace = time.Second

// HTTPServer is an http.Server that answers every client it has accepted. Shutdown would hang up
// on one whose request it has yet to read, and so lose a command or fail a probe in an upgrade.
type HTTPServer struct {
	http.Server
	busy sync.WaitGroup // the accepting goroutine, and each connection
}

// Start answers requests in the background, until the listener is closed.
func (s *HTTPServer) Start(listener net.Listener) {
	s.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			s.busy.Add(1)
		case http.StateClosed, http.StateHijacked:
			s.busy.Done()
		}
	}
	s.busy.Go(func() { _ = s.Serve(listener) })
}

// Finish gives the clients some time to get their answers, and then closes the connections that
// are left. Close the listener first.
func (s *HTTPServer) Finish(grace time.Duration) {
	s.SetKeepAlivesEnabled(false)
	idle := make(chan struct{})
	go func() {
		s.busy.Wait()
		close(idle)
	}()
	concurrent.Await(idle, grace)
	_ = s.Close()
}
