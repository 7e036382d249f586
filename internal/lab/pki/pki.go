// Package pki is a certificate authority for tests.
package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"example.com/fwd/internal/lab/labtest"
)

// Authority is a CA. It writes its files to the test's temporary directory.
type Authority struct {
	Identity
	Roots *x509.CertPool

	t   testing.TB
	dir string
}

// Identity is a certificate with its key.
type Identity struct {
	tls.Certificate
	CertFile, KeyFile string
}

// New makes an authority.
func New(t testing.TB) *Authority {
	a := &Authority{Roots: x509.NewCertPool(), t: t, dir: t.TempDir()}
	a.Identity = a.sign("authority", &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign})
	a.Roots.AddCert(a.Leaf)
	return a
}

// Issue makes a certificate for servers and clients of those names or
// addresses. It replaces the files of any earlier one with the same first name.
func (a *Authority) Issue(names ...string) Identity {
	template := new(x509.Certificate)
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	return a.sign(names[0], template)
}

func (a *Authority) sign(name string, template *x509.Certificate) Identity {
	template.Subject = pkix.Name{CommonName: name}
	return a.IssueAs(name, template, nil)
}

// IssueAs makes a certificate from a template, into files of that name. Without a key it
// makes one, and without dates the certificate is valid for a day.
func (a *Authority) IssueAs(name string, template *x509.Certificate, key crypto.Signer) Identity {
	if key == nil {
		made, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		labtest.Check(a.t, err)
		key = made
	}
	if template.NotAfter.IsZero() {
		template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	}
	parent, signer := a.Leaf, a.PrivateKey
	if template.IsCA {
		parent, signer = template, key
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	labtest.Check(a.t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	labtest.Check(a.t, err)
	id := Identity{CertFile: filepath.Join(a.dir, name+".crt"), KeyFile: filepath.Join(a.dir, name+".key")}
	labtest.Check(a.t, os.WriteFile(id.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	labtest.Check(a.t, os.WriteFile(id.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}), 0o600))
	id.Certificate, err = tls.LoadX509KeyPair(id.CertFile, id.KeyFile)
	labtest.Check(a.t, err)
	return id
}

// PEM returns the content of the identity's two files.
func (id Identity) PEM(t testing.TB) (certificate, key string) {
	first, err := os.ReadFile(id.CertFile)
	labtest.Check(t, err)
	second, err := os.ReadFile(id.KeyFile)
	labtest.Check(t, err)
	return string(first), string(second)
}

// YAML returns the identity as an entry of a service's tls.certificates.
func (id Identity) YAML() string {
	return `{cert_file: "` + id.CertFile + `", key_file: "` + id.KeyFile + `"}`
}
