package l7_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/quic-go/quic-go/http3"

	"example.com/fwd/internal/lab/pki"
)

func (r *fixture) servedSerial(name string) string {
	conn, err := tls.Dial("tcp", r.Address, &tls.Config{ServerName: name, InsecureSkipVerify: true})
	check(r.t, err)
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0].SerialNumber.String()
}

func serial(id pki.Identity) string { return id.Leaf.SerialNumber.String() }

func TestCertificateSelectionAndReload(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	first, wild, exact := r.ca.Issue("first.test"), r.ca.Issue("*.example.com"), r.ca.Issue("www.example.com")
	r.serve("", fmt.Sprintf("tls: {min_version: 1.3, certificates: [%s, %s, %s]}", first.YAML(), wild.YAML(), exact.YAML()), server(t, named("a")))
	for name, want := range map[string]pki.Identity{"WWW.example.com": exact, "a.example.com": wild, "a.b.example.com": first, "example.com": first, "": first} {
		expect(t, "the certificate for "+name, r.servedSerial(name), serial(want))
	}
	if conn, err := tls.Dial("tcp", r.Address, &tls.Config{InsecureSkipVerify: true, MaxVersion: tls.VersionTLS12}); err == nil {
		conn.Close()
		t.Error("TLS 1.2 was accepted below min_version")
	}
	expect(t, "the answer in cleartext", r.dial("GET / HTTP/1.1\r\nHost: a\r\n\r\n").response().status, http.StatusBadRequest)

	check(t, os.WriteFile(exact.KeyFile, []byte("half"), 0o600))
	renewed := r.ca.Issue("*.example.com")
	eventually(t, "the new certificate is in use", func() bool { return r.servedSerial("a.example.com") == serial(renewed) })
	expect(t, "the certificate whose key broke", r.servedSerial("www.example.com"), serial(exact))
}

func TestClientCertificates(t *testing.T) {
	t.Parallel()
	for auth, anonymous := range map[string]int{"required": 0, "optional": http.StatusOK} {
		r := newFixture(t)
		r.serve("", fmt.Sprintf("http3: true, tls: {certificates: %s, client_ca_file: %s, client_auth: %s}", r.ca.Issue("127.0.0.1").YAML(), r.ca.CertFile, auth), server(t, mirror))
		for version := 1; version <= 3; version++ {
			as := func(id *tls.Certificate) result {
				c := r.client(version)
				secure := &tls.Config{RootCAs: r.ca.Roots, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return id, nil }}
				if over, ok := c.Transport.(*http3.Transport); ok {
					over.TLSClientConfig = secure
				} else {
					c.Transport.(*http.Transport).TLSClientConfig = secure
				}
				return c.get("/", "X-Client-Cert-Subject", "forged")
			}
			expect(t, "the subject", as(new(r.ca.Issue("client").Certificate)).mirrored(t).Header.Get("X-Client-Cert-Subject"), `"CN=client"`)
			expect(t, "the status for another CA's certificate", as(new(pki.New(t).Issue("client").Certificate)).status, 0)
			got := as(new(tls.Certificate))
			expect(t, "the status without one", got.status, anonymous)
			if got.status == http.StatusOK {
				expect(t, "the subject without one", got.mirrored(t).Header.Get("X-Client-Cert-Subject"), "")
			}
		}
	}
}

func TestBackendsAreVerified(t *testing.T) {
	t.Parallel()
	ca := pki.New(t)
	backend := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Proto, " ", len(r.TLS.VerifiedChains), " ", r.RemoteAddr)
	}))
	backend.Config.ErrorLog = log.New(io.Discard, "", 0)
	backend.TLS = &tls.Config{
		Certificates: []tls.Certificate{ca.Issue("app.test", "127.0.0.1").Certificate}, NextProtos: []string{"h2", "http/1.1"},
		ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: ca.Roots,
	}
	backend.StartTLS()
	t.Cleanup(func() { backend.Config.Close() })
	own, trust := ca.Issue("fwd"), "ca_file: "+ca.CertFile
	for keys, want := range map[string]string{
		"tls: {" + trust + "}":                                                                 "HTTP/1.1 0",
		"protocol: http2, tls: {sni: app.test, " + trust + "}":                                 "HTTP/2.0 0",
		"tls: {" + trust + ", cert_file: " + own.CertFile + ", key_file: " + own.KeyFile + "}": "HTTP/1.1 1",
		"tls: {skip_verify: true}":                                                             "HTTP/1.1 0",
		"tls: true":                                                                            "502 Bad Ga",
		"protocol: http2, tls: true":                                                           "502 Bad Ga",
		"tls: {sni: other.test, " + trust + "}":                                                "502 Bad Ga",
	} {
		c := newFixture(t).serve("http: {"+keys+"}", "", backend.Listener.Addr().String()).client(1)
		got := c.get("/").body
		expect(t, "the answer with "+keys, fmt.Sprintf("%.10s", got), want)
		expect(t, "the next, on the same connection", c.get("/").body, got)
	}
}

// eofDetector notes whether TLS read on to the end of its socket, as it does not after a closure alert.
type eofDetector struct {
	net.Conn
	reached bool
}

func (c *eofDetector) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.reached = c.reached || err != nil
	return n, err
}

func TestAnIdleClientGetsAClosureAlert(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	r.serve("", "idle_timeout: 100ms, "+r.tlsKeys(), server(t, named("a")))
	socket := &eofDetector{Conn: r.dial("")}
	conn := tls.Client(socket, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"http/1.0"}})
	_, err := io.WriteString(conn, "GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n")
	check(t, err)
	got, err := io.ReadAll(conn)
	check(t, err)
	expect(t, "the response's arrival", strings.HasSuffix(string(got), "\r\n\r\na"), true)
	expect(t, "an end without the alert", socket.reached, false)
}

func TestClosureAlertsWithBackends(t *testing.T) {
	t.Parallel()
	secure, alerted := &tls.Config{Certificates: []tls.Certificate{pki.New(t).Issue("app.test").Certificate}}, atomic.Bool{}
	backend := rawServer(t, func(w rawConn) {
		socket := &eofDetector{Conn: w}
		conn := tls.Server(socket, secure)
		request, err := http.ReadRequest(bufio.NewReader(conn))
		switch {
		case err != nil:
		case request.URL.Path == "/idle":
			fmt.Fprint(conn, okResponse)
			_, _ = io.Copy(io.Discard, conn)
			alerted.Store(!socket.reached)
		default:
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\nunframed")
			if request.URL.Path == "/whole" {
				conn.Close()
			}
		}
	})
	c := newFixture(t).serve("http: {idle_timeout: 1ms, tls: {skip_verify: true}}", "", backend).client(1)
	expect(t, "a body that ends with the alert", c.get("/whole").body, "unframed")
	expect(t, "the status of one that is cut", c.get("/cut").status, 0)
	expect(t, "a framed body", c.get("/idle").body, "ok")
	eventually(t, "the idle connection ends with the alert", alerted.Load)
	lenient := newFixture(t).serve("http: {tls: {skip_verify: true, require_close_notify: false}}", "", backend).client(1)
	expect(t, "a body without the alert, where the pool accepts that", lenient.get("/cut").body, "unframed")
}
