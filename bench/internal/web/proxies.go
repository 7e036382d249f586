package web

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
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

// Connections is how many the client keeps open.
const Connections = 64

// ReverseProxyCommand is the argument that makes the benchmark's binary run ServeReverseProxy.
const ReverseProxyCommand = "serve-reverse-proxy"

// StartBackend starts a server that answers every request with a few bytes.
func (s *Testbed) StartBackend(ctx context.Context) (*Server, error) {
	return s.nginx(ctx, "the backend", s.cpus.Secondary, "", `return 200 "hello\n";`)
}

func (s *Testbed) nginx(ctx context.Context, name string, cpu int, upstream, location string) (*Server, error) {
	address := s.newAddress()
	text := fmt.Sprintf(`daemon off; master_process off; pid %s.pid; events {}
http { access_log off; keepalive_requests 100000000; %s server { listen %s; location / { %s } } }`,
		filepath.Join(s.dir, address), upstream, address, location)
	return s.start(ctx, name, address, cpu, text, "nginx", "-e", "stderr", "-c")
}

func (s *Testbed) startFwd(ctx context.Context, name, poolKeys string, backends ...string) (*Server, error) {
	address := s.newAddress()
	own := filepath.Join(s.dir, strconv.Itoa(s.lastPort))
	text := fmt.Sprintf("admin: {socket: %q}\nstate_dir: %q\npools: {app: {backends: [%s], %s}}\nservices: {web: {listen: %q, mode: http, pool: app}}\n",
		filepath.Join(own, "socket"), own, strings.Join(backends, ", "), poolKeys, address)
	return s.start(ctx, name, address, s.cpus.Measured, text, s.fwd, "run", "-c")
}

// StartProxy starts a contender on the measured CPU. Each keeps its connections
// to the backend, adds X-Forwarded-For, and logs nothing.
func (s *Testbed) StartProxy(ctx context.Context, name string, backend *Server) (*Server, error) {
	switch name {
	case Fwd:
		return s.startFwd(ctx, name, "", backend.address)
	case Nginx:
		return s.nginx(ctx, name, s.cpus.Measured,
			fmt.Sprintf("upstream app { server %s; keepalive %d; keepalive_requests 100000000; }", backend.address, Connections),
			`proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_set_header X-Forwarded-For $remote_addr;`)
	case HAProxy:
		address := s.newAddress()
		return s.start(ctx, name, address, s.cpus.Measured, fmt.Sprintf("global\n nbthread 1\n maxconn 400\nlisten web\n mode http\n bind %s\n"+
			" timeout connect 5s\n timeout client 1m\n timeout server 1m\n option forwardfor\n http-reuse always\n server app %s\n", address, backend.address),
			"haproxy", "-db", "-f")
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	address := s.newAddress()
	return s.start(ctx, name, address, s.cpus.Measured, address+" "+backend.address, self, ReverseProxyCommand)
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

var wrkTotal = regexp.MustCompile(`(\d+) requests in`)

// Load has wrk keep a proxy busy, and returns its requests per CPU-second.
func (s *Testbed) Load(ctx context.Context, proxy *Server, seconds int) (float64, error) {
	cmd, err := pinned(ctx, s.cpus.Secondary, "wrk", "-t1", "-c"+strconv.Itoa(Connections), "-d"+strconv.Itoa(seconds), "--timeout", "30", "http://"+proxy.address+"/")
	if err != nil {
		return 0, err
	}
	before, err := proxy.cpuTime()
	if err != nil {
		return 0, err
	}
	output, err := s.host.Run(cmd)
	total := wrkTotal.FindStringSubmatch(output)
	if err != nil || total == nil || strings.Contains(output, "Non-2xx") || strings.Contains(output, "Socket errors") {
		return 0, fmt.Errorf("not every request to %s was answered:\n%s%s", proxy.Name, output, proxy.process.Output())
	}
	after, err := proxy.cpuTime()
	requests, _ := strconv.ParseFloat(total[1], 64) // the pattern admits only digits
	return requests / (after - before).Seconds(), err
}
