package l7_test

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"example.com/fwd/internal/lab/loopback"
	"example.com/fwd/internal/lab/pki"
)

// setup is how a proxy stands between client and backend.
type setup struct {
	name                 string
	frontTLS, clientAuth bool
	frontHTTP2           bool
	backTLS, backHTTP2   bool
	exchanges            []exchange
}

// proxyPort is one setup of one proxy. Each has its own backend.
type proxyPort struct {
	setup
	address string
	backend *scriptedBackend
}

// credentials are the same for all proxies. Of the sites, the first is the default.
type credentials struct {
	ca                   *pki.Authority
	sites                []pki.Identity
	backend, proxy, user pki.Identity
}

func newCredentials(t *testing.T) credentials {
	ca := pki.New(t)
	return credentials{ca, []pki.Identity{ca.Issue("site.test"), ca.Issue("*.wild.test")}, ca.Issue("app.test"), ca.Issue("proxy.test"), ca.Issue("user.test")}
}

func when(condition bool, format string, args ...any) string {
	if !condition {
		return ""
	}
	return fmt.Sprintf(format, args...)
}

// Each proxy keeps its defaults, except that it reuses no HTTP/1.1 connection, tries nothing twice, and streams.

func startFwd(t *testing.T, c credentials, ports []proxyPort) {
	pools, services := "pools:\n", "services:\n"
	for i, p := range ports {
		pools += fmt.Sprintf("  p%d: {backends: [%s], passive: false, http: {retries: {attempts: 1}, %s %s}}\n", i, p.backend.address,
			cmp.Or(when(p.backHTTP2, "protocol: http2,"), "idle_timeout: 1ms,"), when(p.backTLS, "tls: {sni: app.test, ca_file: %s, cert_file: %s, key_file: %s}", c.ca.CertFile, c.proxy.CertFile, c.proxy.KeyFile))
		services += fmt.Sprintf("  s%d: {mode: http, listen: %s, pool: p%d, %s}\n", i, p.address, i,
			when(p.frontTLS, "tls: {certificates: [%s, %s], %s}", c.sites[0].YAML(), c.sites[1].YAML(), when(p.clientAuth, "client_ca_file: %s", c.ca.CertFile)))
	}
	check(t, newFixture(t).load(pools+services))
}

func startHAProxy(t *testing.T, c credentials, ports []proxyPort) {
	text := "global\n maxconn 200\n nbthread 1\n ssl-load-extra-del-ext\n" +
		"defaults\n mode http\n retries 0\n http-reuse never\n timeout connect 1m\n timeout client 1m\n timeout server 1m\n"
	for i, p := range ports {
		text += fmt.Sprintf("listen s%d\n bind %s %s %s\n server b %s %s %s\n", i, p.address,
			when(p.frontTLS, "ssl alpn h2,http/1.1 crt %s crt %s", c.sites[0].CertFile, c.sites[1].CertFile), when(p.clientAuth, "verify required ca-file %s", c.ca.CertFile),
			p.backend.address, when(p.backHTTP2, "proto h2"), when(p.backTLS, "ssl no-ssl-reuse sni str(app.test) ca-file %s crt %s", c.ca.CertFile, withKey(t, c.proxy)))
	}
	startPeer(t, ports, text, "haproxy", "-db", "-f")
}

func withKey(t *testing.T, id pki.Identity) string {
	cert, err := os.ReadFile(id.CertFile)
	check(t, err)
	key, err := os.ReadFile(id.KeyFile)
	check(t, err)
	check(t, os.WriteFile(id.CertFile+".pem", append(cert, key...), 0o600))
	return id.CertFile + ".pem"
}

func startNginx(t *testing.T, c credentials, ports []proxyPort) {
	dir := t.TempDir()
	text := fmt.Sprintf("daemon off; master_process off; pid %s/pid; error_log /dev/null; events {}\nhttp { access_log off; client_max_body_size 0;\n", dir)
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		text += fmt.Sprintf("%s_temp_path %s;\n", kind, dir)
	}
	text += fmt.Sprintf(`map $http_upgrade $hop { default upgrade; '' close; }
		proxy_http_version 1.1; proxy_buffering off; proxy_request_buffering off; ssl_protocols TLSv1.2 TLSv1.3; ssl_client_certificate %[1]s;
		proxy_set_header Host $http_host; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $hop; grpc_set_header Host $http_host;
		proxy_ssl_protocols TLSv1.2 TLSv1.3; proxy_ssl_verify on; proxy_ssl_trusted_certificate %[1]s; proxy_ssl_server_name on; proxy_ssl_name app.test;
		proxy_ssl_certificate %[2]s; proxy_ssl_certificate_key %[3]s; proxy_ssl_session_reuse off;`, c.ca.CertFile, c.proxy.CertFile, c.proxy.KeyFile)
	for _, p := range ports {
		pass := cmp.Or(when(p.backHTTP2, "grpc_pass grpc"), when(p.backTLS, "proxy_pass https"), "proxy_pass http")
		for _, site := range c.sites {
			text += fmt.Sprintf("\nserver { listen %s %s; server_name %s; ssl_certificate %s; ssl_certificate_key %s; %s location / { %s://%s; } }", p.address,
				when(p.frontTLS, "ssl http2"), site.Leaf.DNSNames[0], site.CertFile, site.KeyFile, when(p.clientAuth, "ssl_verify_client on;"), pass, p.backend.address)
		}
	}
	startPeer(t, ports, text+"}\n", "nginx", "-e", "stderr", "-c")
}

// startPeer runs a program with a file of the given text as its last argument.
func startPeer(t *testing.T, ports []proxyPort, text, program string, args ...string) {
	path, err := exec.LookPath(program)
	if err != nil {
		path, err = exec.LookPath("/usr/sbin/" + program)
	}
	if err != nil && os.Getenv("CI") != "true" {
		t.Skipf("needs %s: run `make test`", program)
	}
	check(t, err)
	var output strings.Builder
	cmd := exec.CommandContext(t.Context(), path, append(args, loopback.New(t).WriteFile(program+".conf", text))...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = &output, &output, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // the test's end has killed it
		if t.Failed() && output.Len() > 0 {
			t.Logf("%s said: %s", program, output.String())
		}
	})
	for _, p := range ports {
		eventually(t, program+" listens", func() bool {
			conn, err := net.Dial("tcp", p.address)
			return err == nil && conn.Close() == nil
		})
	}
}
