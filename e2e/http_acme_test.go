package e2e

import (
	"bytes"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/crypto/ocsp"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/labtest"
)

const (
	shop            = "shop.example.com"
	pebbleDirectory = "https://127.0.0.1:14000/dir"
	pebbleFolder    = "127.0.0.1-14000-dir" // its name in the storage
	// Pebble validates from 127.0.0.1, at 127.0.0.2.
	validated = "127.0.0.2"
)

// acmeNode is a node that may have Pebble beside it, on a host without a way out.
type acmeNode struct {
	*httpNode
	directory, storage string
	roots              *x509.CertPool // the test's own authority, and Pebble's
}

func newACMENode(t *testing.T) *acmeNode { return asACMENode(newHTTPNode(t)) }

func asACMENode(n *httpNode) *acmeNode {
	return &acmeNode{httpNode: n, directory: pebbleDirectory, storage: filepath.Join(n.StateDir(), "acme"), roots: n.ca.Roots.Clone()}
}

func (n *acmeNode) startPebble(members string) { n.startPebbleAt("127.0.0.1", validated, members) }

// startPebbleAt runs Pebble at an address of the node's host, and has it find every name at
// another. members are further ones of its configuration, each with a comma before it.
func (n *acmeNode) startPebbleAt(address, validated, members string) *lab.Process {
	labtest.RequireProgram(n.t, "pebble")
	serveDNS(n.t, n.host, netip.MustParseAddrPort("127.0.0.1:5353"), func(q dns.Question, reply *dns.Msg) {
		if q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass}, A: net.ParseIP(validated)}}
		}
	})
	own, file := n.ca.Issue("127.0.0.1", address), filepath.Join(n.dir(), "pebble.json")
	n.check(os.WriteFile(file, fmt.Appendf(nil, `{"pebble": {"listenAddress": ":14000", "managementListenAddress": "127.0.0.1:15000",
		"certificate": %q, "privateKey": %q, "httpPort": 80, "tlsPort": 443%s}}`, own.CertFile, own.KeyFile, members), 0o600))
	cmd := exec.Command("pebble", "-config", file, "-dnsserver", "127.0.0.1:5353")
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"}
	pebble, err := n.host.Start(cmd)
	n.check(err)
	logOnFailure(n.t, "Pebble", pebble)
	labtest.Eventually(n.t, func() error {
		root, err := n.fetch("https://127.0.0.1:15000/roots/0")
		n.roots.AppendCertsFromPEM([]byte(root))
		_, directoryErr := n.fetch(pebbleDirectory)
		return errors.Join(err, directoryErr)
	})
	return pebble
}

func (n *acmeNode) fetch(url string) (string, error) {
	return fetch(n.t.Context(), &http.Transport{DialContext: n.host.Dial, TLSClientConfig: &tls.Config{RootCAs: n.ca.Roots}, DisableKeepAlives: true}, url)
}

// service returns a file that begins its services with one for shop. The keys end in a comma.
func (n *acmeNode) service(listen, keys, acmeKeys string) string {
	return fmt.Sprintf(`services:
  a: {listen: %q, mode: http, routes: [{respond: {body: hello}}], %s tls: {acme: {%s hosts: [%s], directory: %q, ca_file: %s, agree_to_terms: true}}}
`, listen, keys, acmeKeys, shop, n.directory, n.ca.CertFile)
}

func (n *acmeNode) reload(text string) {
	n.write("%s", text)
	n.command("reload")
}

// handshake asks for a name, or for none, and expects a good certificate for shop.
func (n *acmeNode) handshake(address, name string) (tls.ConnectionState, error) {
	socket, err := n.host.Dial(n.t.Context(), "tcp", address)
	if err != nil {
		return tls.ConnectionState{}, err
	}
	defer socket.Close()
	_ = socket.SetDeadline(time.Now().Add(labtest.Timeout))
	conn := tls.Client(socket, &tls.Config{ServerName: name, InsecureSkipVerify: true, VerifyConnection: func(s tls.ConnectionState) error {
		options := x509.VerifyOptions{DNSName: shop, Roots: n.roots, Intermediates: x509.NewCertPool()}
		options.Intermediates.AddCert(s.PeerCertificates[len(s.PeerCertificates)-1])
		_, err := s.PeerCertificates[0].Verify(options)
		return err
	}})
	err = conn.Handshake()
	return conn.ConnectionState(), err
}

// awaitIssued waits until a certificate from Pebble is in use, and nothing is amiss.
func (n *acmeNode) awaitIssued(address string) *x509.Certificate {
	n.t.Helper()
	leaf := n.awaitPebblesCertificate(address)
	n.awaitState(admin.Serving)
	return leaf
}

func (n *acmeNode) awaitPebblesCertificate(address string) (leaf *x509.Certificate) {
	n.t.Helper()
	labtest.Eventually(n.t, func() error {
		state, err := n.handshake(address, shop)
		if err != nil {
			return err
		}
		leaf = state.PeerCertificates[0]
		if !strings.HasPrefix(leaf.Issuer.CommonName, "Pebble") {
			return errors.New("the old certificate is still in use")
		}
		return nil
	})
	return leaf
}

// awaitState waits until the first service is in a state, for reasons that have these parts.
func (n *acmeNode) awaitState(state admin.State, parts ...string) {
	n.t.Helper()
	labtest.Eventually(n.t, func() error {
		v := n.status().Services[0].ServiceVerdict
		if text := fmt.Sprint(v); v.State != state || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
			return fmt.Errorf("the verdict is %s", text)
		}
		return nil
	})
}

func (n *acmeNode) writeStored(path, content string) {
	path = filepath.Join(n.storage, path)
	n.check(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)))
}

// store puts a certificate of the test's own authority where Pebble's for shop belongs.
func (n *acmeNode) store(template x509.Certificate) {
	template.DNSNames = []string{shop}
	id := n.ca.IssueAs(shop, &template, nil)
	leaf, key := id.PEM(n.t)
	issuer, _ := n.ca.PEM(n.t)
	n.writeStored(filepath.Join("certificates", pebbleFolder, shop, shop+".key"), key)
	n.writeStored(filepath.Join("certificates", pebbleFolder, shop, shop+".crt"), leaf+issuer)
}

// serveOCSP answers with a status once it has been released, and hangs until then.
func (n *acmeNode) serveOCSP(status int) (url []string, release func()) {
	released := make(chan struct{})
	serveHTTP(n.t, n.host, "127.0.0.1:8888", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		select {
		case <-released:
		case <-r.Context().Done():
		}
		if question, err := ocsp.ParseRequest(body); err == nil {
			template := ocsp.Response{Status: status, SerialNumber: question.SerialNumber, ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
			answer, _ := ocsp.CreateResponse(n.ca.Leaf, n.ca.Leaf, template, n.ca.PrivateKey.(crypto.Signer))
			_, _ = w.Write(answer)
		}
	}))
	return []string{"http://127.0.0.1:8888"}, func() { close(released) }
}

// Each case leaves Pebble one way in, where the rules refuse it, and never the first listen address.
func TestACMEChallengesAreAnsweredWhateverTheRules(t *testing.T) {
	t.Parallel()
	const refusing = `  b: {mode: http, routes: [{redirect: {to: "https://{host}{path}"}}], allow: 192.0.2.0/24, `
	for name, keys := range map[string]string{
		"tls-alpn-01":                     `listen: "0.0.0.0:443", tls: {certificates: CERTIFICATE, client_ca_file: CA}}`,
		"http-01":                         `listen: "0.0.0.0:80"}`,
		"http-01 through a trusted proxy": `listen: "0.0.0.0:80", trusted_proxies: 127.0.0.0/8}`,
	} {
		t.Run(name, func(t *testing.T) {
			n := newACMENode(t)
			n.startPebble("")
			secure := n.service("127.0.0.1:8443", "", "")
			n.start("%s", secure)
			n.awaitState(admin.Failing, "no_certificate", shop, "tls-alpn-01", "Failed to connect")
			expectText(t, n.command("ready"), "ready, but degraded: there is no good certificate for "+shop)
			expectText(t, n.command("status"), "no good certificate for "+shop)
			expectText(t, n.curl("http://127.0.0.1:9470/metrics"), `reason="no_certificate"`)

			// Without the reload, the next attempt would be a minute away.
			n.reload(secure + refusing + strings.NewReplacer("CERTIFICATE", n.ca.Issue("other.test").YAML(), "CA", n.ca.CertFile).Replace(keys))
			n.awaitIssued("127.0.0.1:8443")
		})
	}
}

func TestARefusedClientGetsOnlyAnOpenChallenge(t *testing.T) {
	n := newACMENode(t)
	n.store(x509.Certificate{})
	challenge := filepath.Join("acme", pebbleFolder, "challenge_tokens", shop+".json")
	n.writeStored(challenge, `{"type": "http-01", "token": "t", "keyAuthorization": "t.proof", "identifier": {"type": "dns", "value": "`+shop+`"}}`)
	n.start("%s  b: {listen: 127.0.0.1:80, mode: http, routes: [{respond: {body: private}}], deny: 127.0.0.1}", n.service("127.0.0.1:443", "deny: 127.0.0.1,", ""))
	ask := func(method, host, path string) string {
		conn, err := n.host.Dial(t.Context(), "tcp", "127.0.0.1:80")
		n.check(err)
		defer conn.Close()
		fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: %s\r\n\r\n", method, path, host)
		answer, _ := io.ReadAll(conn) // a reset is a refusal too
		return string(answer)
	}
	const path = "/.well-known/acme-challenge/t"
	awaitAnswer := func(want bool) {
		labtest.Eventually(t, func() error {
			if got := ask("GET", shop, path); strings.HasSuffix(got, "\r\n\r\nt.proof") != want {
				return fmt.Errorf("the answer is %q", got)
			}
			return nil
		})
	}
	awaitAnswer(true)
	if got := ask("GET", shop, "/") + ask("GET", shop, path+"x") + ask("POST", shop, path) + ask("GET", "other.test", path); got != "" {
		t.Errorf("a denied client got %q", got)
	}
	if _, err := n.handshake("127.0.0.1:443", shop); err == nil || strings.Contains(err.Error(), "remote error") {
		t.Errorf("a denied client's handshake ended with %v", err)
	}
	n.check(os.Chtimes(filepath.Join(n.storage, challenge), time.Time{}, time.Now().Add(-time.Hour))) // as a crash leaves it
	awaitAnswer(false)
}

// The authority is down, and its OCSP responder hangs.
func TestAStoredCertificateFailsNoHandshake(t *testing.T) {
	n := newACMENode(t)
	responder, release := n.serveOCSP(ocsp.Good)
	n.store(x509.Certificate{OCSPServer: responder})
	const address = "127.0.0.1:443"
	n.start("%s", n.service(address, "", ""))
	var stopped atomic.Bool
	var clients sync.WaitGroup
	stop := func() { stopped.Store(true); clients.Wait() }
	defer stop()
	for _, name := range []string{shop, ""} {
		clients.Go(func() {
			for more := true; more; more = !stopped.Load() {
				if _, err := n.handshake(address, name); err != nil {
					t.Errorf("a handshake for %q failed: %v", name, err)
					return
				}
				time.Sleep(time.Millisecond)
			}
		})
	}
	upgrade := func() {
		_, err := n.Upgrade(t.Context())
		n.check(err)
	}
	upgrade()
	n.reload(n.service(address, "", "email: ops@example.com,"))
	n.awaitState(admin.Serving)
	release()
	labtest.Eventually(t, func() error {
		state, err := n.handshake(address, shop)
		if err == nil {
			_, err = ocsp.ParseResponse(state.OCSPResponse, n.ca.Leaf)
		}
		return err
	})

	n.reload(n.service(address, "", "storage_dir: elsewhere,"))
	n.awaitState(admin.Degraded, "cannot be renewed", "connection refused", "check acme.directory")
	_, err := n.Upgrade(t.Context())
	expectText(t, fmt.Sprint(err), "a new process would lose it")
	n.directory = "https://127.0.0.1:14001/another"
	n.reload(n.service(address, "", ""))
	upgrade()
	n.awaitState(admin.Degraded, "cannot be renewed", "14001")
	stop()
}

func TestAStorageErrorIsShownAndRetried(t *testing.T) {
	n := newACMENode(t)
	n.storage = filepath.Join(n.dir(), "shared")
	n.check(os.WriteFile(n.storage, nil, 0o600))
	n.start("%s", n.service("127.0.0.1:443", "", "storage_dir: shared,"))
	n.awaitState(admin.Failing, shop, "not a directory")
	n.check(os.Remove(n.storage))
	n.awaitState(admin.Failing, shop, "connection refused")
	n.store(x509.Certificate{}) // as another node would
	n.awaitState(admin.Serving)
	_, err := n.handshake("127.0.0.1:443", shop)
	n.check(err)
}

func TestACMERenews(t *testing.T) {
	t.Parallel()
	day := func(n time.Duration) time.Time { return time.Now().Add(n * 24 * time.Hour) }
	for name, prepare := range map[string]func(*acmeNode){
		"in the last third": func(n *acmeNode) { n.store(x509.Certificate{NotBefore: day(-61), NotAfter: day(29)}) },
		"a damaged pair": func(n *acmeNode) {
			n.store(x509.Certificate{})
			n.writeStored(filepath.Join("certificates", pebbleFolder, shop, shop+".key"), "torn")
		},
		"when revoked": func(n *acmeNode) {
			responder, release := n.serveOCSP(ocsp.Revoked)
			release()
			n.store(x509.Certificate{OCSPServer: responder})
		},
		"when ARI says so": func(n *acmeNode) {
			directory, err := n.fetch(pebbleDirectory)
			n.check(err)
			n.directory = "https://127.0.0.1:14001/dir"
			server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				if r.URL.Path == "/dir" {
					fmt.Fprint(w, strings.Replace(directory, "{", `{"renewalInfo": "https://127.0.0.1:14001/ari",`, 1))
					return
				}
				start := day(30)
				if strings.HasSuffix(r.URL.Path, ".AQ") { // serial number 1
					start = day(-2)
				}
				_ = json.NewEncoder(w).Encode(map[string]map[string]time.Time{"suggestedWindow": {"start": start, "end": start.Add(time.Hour)}})
			})}
			n.t.Cleanup(func() { server.Close() })
			listener := tls.NewListener(n.listen("127.0.0.1:14001"), &tls.Config{Certificates: []tls.Certificate{n.ca.Issue("127.0.0.1").Certificate}})
			go func() { _ = server.Serve(listener) }()
			n.store(x509.Certificate{SerialNumber: big.NewInt(1)})
			n.check(os.Rename(filepath.Join(n.storage, "certificates", pebbleFolder), filepath.Join(n.storage, "certificates", "127.0.0.1-14001-dir")))
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newACMENode(t)
			n.startPebble("")
			prepare(n)
			n.start("%s", n.service("0.0.0.0:443", "", ""))
			renewed := n.awaitIssued("127.0.0.1:443")
			n.check(n.Stop())
			n.check(n.Start(t.Context()))
			state, err := n.handshake("127.0.0.1:443", shop) // at once, from the storage
			n.check(err)
			if !state.PeerCertificates[0].Equal(renewed) {
				t.Error("the start gave another certificate")
			}
		})
	}
}

func TestAForgetfulStorageDoesNotUseUpTheAuthoritysLimits(t *testing.T) {
	n := newACMENode(t)
	n.startPebble("")
	n.start("%s", n.service("0.0.0.0:443", "", ""))
	labtest.Eventually(t, func() error {
		_ = os.Remove(filepath.Join(n.storage, "certificates", pebbleFolder, shop, shop+".crt")) // once it is there
		if v := fmt.Sprint(n.status().Node); !strings.Contains(v, "needs replacing at once") {
			return errors.New(v)
		}
		return nil
	})
	n.awaitPebblesCertificate("127.0.0.1:443")
}

func TestExternalAccountBinding(t *testing.T) {
	n := newACMENode(t)
	const key = "zWNDZM6eQGHWpSRTPal5eIUYFTu7EajVIoguysqZ9wG44nMEtx3MUAsUDkMTQ1_W"
	n.startPebble(`, "externalAccountBindingRequired": true, "externalAccountMACKeys": {"kid-1": "` + key + `"}`)
	n.start("%s", n.service("0.0.0.0:443", "", ""))
	n.awaitState(admin.Failing, "set acme.external_account")
	n.check(os.WriteFile(filepath.Join(n.dir(), "eab"), []byte(strings.ReplaceAll(key, "_", "/")+"\n"), 0o600))
	n.reload(n.service("0.0.0.0:443", "", "external_account: {key_id: kid-1, key_file: eab},"))
	n.awaitIssued("127.0.0.1:443")
}

func TestTheFirstReleasesACMEStorageIsKept(t *testing.T) {
	n := newACMENode(t)
	n.startPebble("")
	n.Binary = releasedBinary(t)
	n.start("%s", n.service("0.0.0.0:443", "", "email: Ops@example.com,"))
	before := n.awaitPebblesCertificate("127.0.0.1:443")
	account := func() []byte {
		files, _ := filepath.Glob(filepath.Join(n.storage, "acme", "*", "users", "*", "*.key"))
		key, err := os.ReadFile(strings.Join(files, " and "))
		n.check(err)
		return key
	}
	first := account()
	_, err := n.Upgrade(t.Context(), "--binary", binary)
	n.check(err)
	if !n.awaitIssued("127.0.0.1:443").Equal(before) {
		t.Error("the stored certificate was not kept")
	}
	n.reload(strings.Replace(n.service("0.0.0.0:443", "", "email: Ops@example.com,"), shop, "www.example.com", 1))
	n.awaitState(admin.Serving)
	if !bytes.Equal(account(), first) {
		t.Error("the account was not kept")
	}
}
