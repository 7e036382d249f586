package monitor

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/pprof"
	"path"
	"strconv"
	"strings"
	"sync"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/ops/metrics"
	"example.com/fwd/internal/sys/printable"
)

// controlTimeout is how long a request waits for the control goroutine.
const controlTimeout = 10 * time.Second

// redacted replaces the reason why a configuration was refused, since that may quote a secret
// from the file.
const redacted = "fwd status has the reason"

const plainText = "text/plain; charset=utf-8"

func (s *Server) routes(o Options) http.Handler {
	fromStatus := func(contentType string, write func(io.Writer, *admin.Status) error) http.Handler {
		return s.page(contentType, func(w io.Writer) error {
			status, err := o.Status()
			if err != nil {
				return err
			}
			return write(w, &status)
		})
	}
	mux := http.NewServeMux()
	mountDashboard(mux)
	mux.Handle("GET /metrics", fromStatus(metrics.ContentType, o.Metrics.Write))
	mux.Handle("GET /v1/status", fromStatus("application/json", writePublicStatus))
	mux.Handle("GET /readyz", s.page(plainText, func(w io.Writer) error { return writeOK(w, checkReady(o.Node())) }))
	mux.Handle("GET /healthz", s.page(plainText, func(w io.Writer) error { return writeOK(w, o.Ping()) }))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			http.Error(w, "admin.listen is read-only; commands go to the admin socket", http.StatusMethodNotAllowed)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// AdminHandler returns the handler for the admin socket: the same routes, and the profiler.
func (s *Server) AdminHandler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", s.http.Handler)
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

func writePublicStatus(w io.Writer, status *admin.Status) error {
	if status.Config.LastError != "" {
		status.Config.LastError = redacted
	}
	if status.Etcd != nil && status.Etcd.Refusal != "" {
		status.Etcd.Refusal = redacted
	}
	return json.NewEncoder(printable.JSONWriter(w)).Encode(status)
}

func checkReady(node admin.Node, err error) error {
	if err == nil && !node.Ready {
		return errors.New(node.Reason)
	}
	return err
}

// writeOK writes "ok" unless err is set, in which case it returns err.
func writeOK(w io.Writer, err error) error {
	if err == nil {
		_, err = io.WriteString(w, "ok\n")
	}
	return err
}

// body is a response body that many clients share. It is compressed on first use.
type body struct {
	plain   []byte
	gzipped func() []byte
}

func newBody(write func(io.Writer) error) (body, error) {
	var plain bytes.Buffer
	err := write(&plain)
	return body{plain.Bytes(), sync.OnceValue(func() []byte {
		// The level is valid, and writes to a buffer cannot fail.
		var compressed bytes.Buffer
		gz, _ := gzip.NewWriterLevel(&compressed, gzip.BestSpeed)
		_, _ = gz.Write(plain.Bytes())
		_ = gz.Close()
		return compressed.Bytes()
	})}, err
}

// page serves what write writes, or 503 with its error.
func (s *Server) page(contentType string, write func(io.Writer) error) http.Handler {
	const minGzipSize = 4096
	bodies := &throttle{build: func() (body, error) { return newBody(write) }}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeoutCause(r.Context(), controlTimeout, errors.New("the control loop has not answered for "+controlTimeout.String()))
		defer cancel()
		response, err := bodies.get(ctx)
		switch {
		case errors.Is(err, admin.ErrStopping) && s.handedOver.Load():
			// A new connection reaches the successor. The location is relative, so that it works behind a
			// proxy that adds a prefix.
			w.Header().Set("Connection", "close")
			w.Header().Set("Location", path.Base(r.URL.Path))
			w.WriteHeader(http.StatusTemporaryRedirect)
			return
		case err != nil:
			http.Error(w, printable.Error(err), http.StatusServiceUnavailable)
			return
		}
		content := response.plain
		if len(content) > minGzipSize && acceptsGzip(r) {
			content = response.gzipped()
			w.Header().Set("Content-Encoding", "gzip")
		}
		w.Header().Set("Content-Type", contentType)
		w.Header().Set("Content-Length", strconv.Itoa(len(content)))
		_, _ = w.Write(content) // a failure means that the client has gone
	})
}

func acceptsGzip(r *http.Request) bool {
	for accepted := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		if name, quality, _ := strings.Cut(strings.ReplaceAll(accepted, " ", ""), ";q="); name == "gzip" {
			return quality == "" || strings.Trim(quality, "0.") != ""
		}
	}
	return false
}
