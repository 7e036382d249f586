package l7_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"strings"
	"testing"
	"time"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/lab/pki"
)

func (r *fixture) issueExpired(name string) pki.Identity {
	return r.ca.IssueAs("expired-"+name, &x509.Certificate{DNSNames: []string{name}, NotBefore: time.Now().Add(-2 * time.Hour), NotAfter: time.Now().Add(-time.Hour)}, nil)
}

func (r *fixture) serveCertificates(ids ...pki.Identity) {
	var list []string
	for _, id := range ids {
		list = append(list, id.YAML())
	}
	check(r.t, r.apply("", "routes: {respond: {}}, tls: {certificates: ["+strings.Join(list, ", ")+"]}"))
}

func TestTheBestCertificateIsChosen(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	check(t, err)
	withRSA := func(name string) pki.Identity {
		return r.ca.IssueAs("rsa-"+name, &x509.Certificate{DNSNames: []string{name}}, key)
	}
	first, firstRSA, twinRSA, twin := r.ca.Issue("first.test"), withRSA("first.test"), withRSA("twin.test"), r.ca.Issue("twin.test")
	common := r.ca.IssueAs("common", &x509.Certificate{Subject: pkix.Name{CommonName: "Common.example.com"}}, nil)
	wild, renewed := r.ca.Issue("*.example.com"), r.ca.Issue("renewed.test")
	r.serveCertificates(first, twinRSA, twin, firstRSA, wild, common, r.issueExpired("old.example.com"), r.issueExpired("renewed.test"), renewed)
	for name, want := range map[string]pki.Identity{"": first, "twin.test": twin, "common.example.com": common, "old.example.com": wild, "renewed.test": renewed} {
		expect(t, "the certificate for "+name, r.servedSerial(name), serial(want))
	}
	for name, want := range map[string]pki.Identity{"": firstRSA, "unknown.test": firstRSA, "twin.test": twinRSA} {
		conn, err := tls.Dial("tcp", r.Address, &tls.Config{
			ServerName: name, InsecureSkipVerify: true, MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256},
		})
		check(t, err)
		expect(t, "whether an RSA client gets its own for "+name, conn.ConnectionState().PeerCertificates[0].Equal(want.Leaf), true)
		conn.Close()
	}
}

func TestANameWithoutAGoodCertificateShowsInTheState(t *testing.T) {
	t.Parallel()
	r := newFixture(t)
	expectState := func(state admin.State, code, text string) {
		t.Helper()
		status := r.MustStatus()
		got := status.Services[0].Families[0]
		if got.State != state || got.Reasons[0].Code != code || !strings.Contains(got.Reasons[0].Text, text) || !status.Node.Ready {
			t.Errorf("the service has %+v, and the node %+v", got, status.Node)
		}
	}
	expired := r.issueExpired("a.test")
	r.serveCertificates(expired)
	expectState(admin.Failing, "no_certificate", fmt.Sprintf("for a.test: the one in %s expired at", expired.CertFile))
	r.serveCertificates(expired, r.ca.Issue("b.test"))
	expectState(admin.Degraded, "no_certificate", "for a.test")
	r.serveCertificates(expired, r.ca.Issue("*.test"))
	expectState(admin.Degraded, "certificate", "others serve its names")

	good := r.ca.Issue("c.test")
	r.serveCertificates(good)
	r.ca.IssueAs("c.test", &x509.Certificate{DNSNames: []string{"c.test"}, NotBefore: time.Now().Add(time.Hour), NotAfter: time.Now().Add(2 * time.Hour)}, nil)
	eventually(t, "the changed file is refused", func() bool { return strings.Contains(fmt.Sprint(r.MustStatus().Node), "is not valid until") })
	expect(t, "the certificate in use", r.servedSerial("c.test"), serial(good))
}
