package backend

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strconv"
)

// The handlers ignore failed writes: the client has gone, and notices by itself.
func (s *Server) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", s.serveHealth)
	mux.HandleFunc("GET /{$}", s.identified(serveIdentity))
	mux.HandleFunc("GET /download", s.identified(serveDownload))
	mux.HandleFunc("POST /upload", s.identified(serveUpload))
	return mux
}

func (s *Server) identified(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		server := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr).AddrPort()
		w.Header().Set(identityHeader, s.identify(netip.MustParseAddrPort(r.RemoteAddr), server).String())
		next(w, r)
	}
}

func (s *Server) serveHealth(w http.ResponseWriter, _ *http.Request) {
	s.healthChecks.Add(1)
	if s.unhealthy.Load() {
		http.Error(w, "unhealthy", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func serveIdentity(w http.ResponseWriter, _ *http.Request) {
	fmt.Fprintln(w, w.Header().Get(identityHeader))
}

func serveDownload(w http.ResponseWriter, r *http.Request) {
	seed, seedErr := strconv.ParseUint(r.FormValue("seed"), 10, 64)
	size, sizeErr := strconv.ParseUint(r.FormValue("bytes"), 10, 63)
	if seedErr != nil || sizeErr != nil {
		http.Error(w, "use /download?seed=NUMBER&bytes=NUMBER", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Length", strconv.FormatUint(size, 10))
	_, _ = io.Copy(w, Content(seed, int64(size)))
}

func serveUpload(w http.ResponseWriter, r *http.Request) {
	sum, err := Hash(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	fmt.Fprint(w, sum)
}

// Hash returns the SHA-256 of all that r holds, in hexadecimal.
func Hash(r io.Reader) (string, error) {
	hash := sha256.New()
	_, err := io.Copy(hash, r)
	return fmt.Sprintf("%x", hash.Sum(nil)), err
}
