package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/miekg/dns"

	"example.com/fwd/internal/lab/labtest"
)

// startPebble runs an ACME server that looks for challenges on those ports of
// this host, whatever the name, and has curl trust what it issues.
func (n *httpNode) startPebble(clearPort, securePort int) (rootFile string) {
	labtest.RequireProgram(n.t, "pebble")
	serveDNS(n.t, n.host, netip.MustParseAddrPort("127.0.0.1:5353"), func(q dns.Question, reply *dns.Msg) {
		if q.Qtype == dns.TypeA {
			reply.Answer = []dns.RR{&dns.A{Hdr: dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: q.Qclass}, A: net.IPv4(127, 0, 0, 1)}}
		}
	})

	own, file := n.ca.Issue("127.0.0.1"), filepath.Join(n.dir(), "pebble.json")
	n.check(os.WriteFile(file, fmt.Appendf(nil, `{"pebble": {"listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000",
		"certificate": %q, "privateKey": %q, "httpPort": %d, "tlsPort": %d}}`, own.CertFile, own.KeyFile, clearPort, securePort), 0o600))
	cmd := exec.Command("pebble", "-config", file, "-dnsserver", "127.0.0.1:5353")
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
	pebble, err := n.host.Start(cmd)
	n.check(err)
	logOnFailure(n.t, "Pebble", pebble)
	transport := &http.Transport{DialContext: n.host.Dial, TLSClientConfig: &tls.Config{RootCAs: n.ca.Roots}, DisableKeepAlives: true}
	rootFile = filepath.Join(n.dir(), "root.crt")
	labtest.Eventually(n.t, func() error {
		root, err := fetch(n.t.Context(), transport, "https://127.0.0.1:15000/roots/0")
		if err == nil {
			_, err = fetch(n.t.Context(), transport, "https://127.0.0.1:14000/dir")
		}
		n.check(os.WriteFile(rootFile, []byte(root), 0o600))
		return err
	})
	return rootFile
}

func TestHTTPObtainsCertificatesByACME(t *testing.T) {
	t.Parallel()
	const secure = `services:
  secure:
    listen: 127.0.0.1:8443
    mode: http
    routes: [{respond: {body: hello}}]
    tls:
      acme: {hosts: [shop.example.com], directory: "https://127.0.0.1:14000/dir", ca_file: %s, agree_to_terms: true, email: ops@example.com}
`
	const redirect = `  clear: {listen: 127.0.0.1:8080, mode: http, routes: [{redirect: {to: "https://{host}{path}"}}]}`
	// Each case leaves Pebble only one way in.
	for challenge, test := range map[string]struct {
		text       string
		securePort int
	}{"tls-alpn-01": {secure, 8443}, "http-01": {secure + redirect, 1}} {
		t.Run(challenge, func(t *testing.T) {
			n := newHTTPNode(t)
			root := n.startPebble(8080, test.securePort)
			n.start(test.text, n.ca.CertFile)
			labtest.Eventually(t, func() error {
				if services := n.status().Services; services[len(services)-1].HTTP.Certificates[0].NotAfter.IsZero() {
					return fmt.Errorf("no certificate yet")
				}
				return nil
			})
			visit := []string{"--cacert", root, "--resolve", "shop.example.com:8443:127.0.0.1", "https://shop.example.com:8443/"}
			expectText(t, n.curl(visit...), "hello")
			n.check(n.Stop())
			n.check(n.Start(t.Context()))
			expectText(t, n.curl(visit...), "hello") // at once, from storage
		})
	}
}
