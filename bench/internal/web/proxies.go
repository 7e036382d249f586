package web

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// The contenders.
const (
	Fwd          = "fwd"
	HAProxy      = "HAProxy"
	Nginx        = "nginx"
	ReverseProxy = "httputil.ReverseProxy"
)

// ReverseProxyCommand is the argument that makes the benchmark's binary run ServeReverseProxy.
const ReverseProxyCommand = "serve-reverse-proxy"

// StartBackend starts a server that answers with a few bytes, or with a large file.
func (s *Testbed) StartBackend(ctx context.Context) (*Server, error) {
	if err := os.WriteFile(s.dir+largePath, make([]byte, largeSize), 0o600); err != nil {
		return nil, err
	}
	return s.nginx(ctx, "the backend", s.cpus.Secondary, "", fmt.Sprintf(`return 200 "hello\n"; } location = %s { root %s; sendfile on;`, largePath, s.dir))
}

func (s *Testbed) nginx(ctx context.Context, name string, cpu int, upstream, location string) (*Server, error) {
	address := s.newAddress()
	text := fmt.Sprintf(`daemon off; master_process off; pid %s.pid; events {}
http { access_log off; keepalive_requests 100000000; %s server { listen %s; location / { %s } } }`,
		filepath.Join(s.dir, address), upstream, address, location)
	return s.start(ctx, name, address, cpu, text, "nginx", "-e", "stderr", "-c")
}

func (s *Testbed) startFwd(ctx context.Context, name, mode, poolKeys string, backends ...string) (*Server, error) {
	address := s.newAddress()
	own := filepath.Join(s.dir, strconv.Itoa(s.lastPort))
	text := fmt.Sprintf("admin: {socket: %q}\nstate_dir: %q\npools: {app: {backends: [%s], %s}}\nservices:\n  web: {listen: %q, mode: %s, pool: app}\n"+
		"  tls: {listen: %q, mode: http, pool: app, tls: {certificates: {cert_file: %q, key_file: %q}}}\n",
		filepath.Join(own, "socket"), own, strings.Join(backends, ", "), poolKeys, address, mode, withTLS(address), s.certificate, s.certificate+keySuffix)
	return s.start(ctx, name, address, s.cpus.Measured, text, s.fwd, "run", "-c")
}

// withTLS is where fwd or HAProxy serves TLS, if it serves cleartext at address.
func withTLS(address string) string { return strings.Replace(address, "127.0.0.1", "127.0.0.2", 1) }

// StartProxy starts a contender on the measured CPU. Each keeps its connections
// to the backend, adds X-Forwarded-For, and logs nothing.
func (s *Testbed) StartProxy(ctx context.Context, name string, backend *Server) (*Server, error) {
	switch name {
	case Fwd:
		return s.startFwd(ctx, name, "http", "", backend.address)
	case Nginx:
		return s.nginx(ctx, name, s.cpus.Measured,
			fmt.Sprintf("upstream app { server %s; keepalive %d; keepalive_requests 100000000; }", backend.address, Connections),
			`proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $remote_addr;`)
	case HAProxy:
		address := s.newAddress()
		return s.start(ctx, name, address, s.cpus.Measured, fmt.Sprintf("global\n nbthread 1\n maxconn %d\nlisten web\n mode http\n bind %s\n"+
			" bind %s ssl crt %s alpn h2,http/1.1 ciphersuites TLS_AES_128_GCM_SHA256\n"+
			" timeout connect 5s\n timeout client 1m\n timeout server 1m\n option forwardfor\n http-reuse always\n server app %s\n",
			IdleConnections+100, address, withTLS(address), s.certificate, backend.address),
			"haproxy", "-db", "-f")
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	address := s.newAddress()
	return s.start(ctx, name, address, s.cpus.Measured, address+" "+backend.address, self, ReverseProxyCommand)
}

// StartStreamProxy starts fwd or HAProxy in mode tcp, on the measured CPU. Both may splice.
func (s *Testbed) StartStreamProxy(ctx context.Context, name string, backend *Server) (*Server, error) {
	if name == Fwd {
		return s.startFwd(ctx, name, "tcp", "", backend.address)
	}
	address := s.newAddress()
	return s.start(ctx, name, address, s.cpus.Measured, fmt.Sprintf("global\n nbthread 1\n maxconn 1000\n tune.pipesize 262144\nlisten db\n mode tcp\n bind %s\n option splice-response\n"+
		" timeout connect 5s\n timeout client 1h\n timeout server 1h\n server app %s\n", address, backend.address), "haproxy", "-db", "-f")
}

// ServeReverseProxy runs the ReverseProxy contender. The file holds its address
// and its backend's.
func ServeReverseProxy(file string) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	address, backend, _ := strings.Cut(string(text), " ")
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: backend})
	proxy.Transport = &http.Transport{MaxIdleConnsPerHost: Connections}
	return http.ListenAndServe(address, proxy)
}
