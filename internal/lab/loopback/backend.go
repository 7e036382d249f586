package loopback

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"example.com/fwd/internal/lab"
)

// Health is a pool's key for a quick check of Backends. Only Fail makes it fail.
const Health = "health: {type: http, path: /health, interval: 20ms, timeout: 30s, rise: 1, fall: 1}"

const streamPause = 10 * time.Millisecond

// Backend is an HTTP server that answers with its name. /stream is for OpenStream.
type Backend struct {
	Name, Address string
	// Fail makes /health fail. Other requests still succeed, so that only a check can find out.
	Fail atomic.Bool
}

// NewBackend starts a backend.
func NewBackend(t testing.TB, name string) *Backend {
	b := &Backend{Name: name}
	server := httptest.NewServer(http.HandlerFunc(b.serve))
	t.Cleanup(func() { _ = server.Config.Close() })
	b.Address = server.Listener.Addr().String()
	return b
}

func (b *Backend) serve(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/health" && b.Fail.Load() {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
	_, _ = io.WriteString(w, b.Name)
	for n := 0; r.URL.Path == "/stream" && r.Context().Err() == nil; n++ {
		_, _ = fmt.Fprintf(w, "\n%d", n)
		_ = http.NewResponseController(w).Flush()
		time.Sleep(streamPause)
	}
}

// Stream is an endless response from a Backend, which is read and checked in the background.
type Stream struct {
	// Backend is the name of the one that sends it.
	Backend string

	lines atomic.Int64
	ctx   context.Context
	end   context.CancelCauseFunc
}

// OpenStream opens a stream on a connection of its own. from is as for Get.
func OpenStream(t testing.TB, from, address string) (*Stream, error) {
	s := new(Stream)
	s.ctx, s.end = context.WithCancelCause(t.Context())
	body, err := open(s.ctx, from, address+"/stream")
	if err != nil {
		s.Close()
		return nil, err
	}
	lines := bufio.NewScanner(body)
	lines.Scan()
	s.Backend = lines.Text()
	go func() {
		defer body.Close()
		for lines.Scan() && lines.Text() == strconv.FormatInt(s.lines.Load(), 10) {
			s.lines.Add(1)
		}
		s.end(fmt.Errorf("the stream from %s ended after %d lines, at %q: %w", s.Backend, s.lines.Load(), lines.Text(), cmp.Or(lines.Err(), io.EOF)))
	}()
	return s, nil
}

// Err is why the stream has ended, or nil.
func (s *Stream) Err() error { return context.Cause(s.ctx) }

// Flowing waits for more of the stream, and returns nil if that comes.
func (s *Stream) Flowing() error {
	enough := s.lines.Load() + 2 // one may have been on its way
	return lab.Await(s.ctx, Timeout, func() error {
		if s.lines.Load() < enough {
			return fmt.Errorf("the stream from %s hangs", s.Backend)
		}
		return s.Err()
	})
}

// Close ends the stream.
func (s *Stream) Close() { s.end(nil) }
