package config

import (
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"example.com/fwd/internal/lab/pki"
)

// parseWithCertificate parses a service whose one file holds both the chain and the key.
func parseWithCertificate(t *testing.T, content string) (*Config, error) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "site.pem"), []byte(content), 0o600))
	return Parse(filepath.Join(dir, "fwd.yaml"), []byte(`services: {web: {listen: 127.0.0.1:443, mode: http, routes: {respond: {}},
  tls: {certificates: {cert_file: site.pem}}}}`))
}

func TestAChainIsReadWholeOrRefused(t *testing.T) {
	ca := pki.New(t)
	id := ca.Issue("a.test")
	leaf, key := id.PEM(t)
	issuer, otherKey := ca.PEM(t)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(leaf + issuer + key)
	must(t, err)
	trusted := string(pem.EncodeToMemory(&pem.Block{Type: "TRUSTED CERTIFICATE", Bytes: append(id.Leaf.Raw[:len(id.Leaf.Raw):len(id.Leaf.Raw)], 0x30, 0)}))
	for name, content := range map[string]string{
		"marks":            byteOrderMark + leaf + byteOrderMark + issuer + byteOrderMark + key,
		"UTF-16":           wide,
		"CRLF":             strings.ReplaceAll(key+leaf+issuer, "\n", "\r\n"),
		"joined":           strings.TrimSpace(leaf) + strings.TrimSpace(issuer) + strings.TrimSpace(key),
		"other blocks":     "Bag Attributes\n" + leaf + "-----BEGIN DH PARAMETERS-----\nAAAA\n-----END DH PARAMETERS-----\n" + issuer + otherKey + key,
		"a comment":        leaf + "# " + strings.ReplaceAll(issuer, "\n", "\n# ") + "\n" + issuer + key,
		"OpenSSL's labels": trusted + strings.ReplaceAll(issuer, "CERTIFICATE", "X509 CERTIFICATE") + key,
	} {
		_, err := parseWithCertificate(t, content)
		must(t, err)
		if pair, _ := ParseKeyPair([]byte(content), []byte(content)); len(pair.Certificate) != 2 || !pair.Leaf.Equal(id.Leaf) {
			t.Errorf("%s: a chain of %d", name, len(pair.Certificate))
		}
	}
	lines := strings.SplitAfter(issuer, "\n")
	for content, want := range map[string]string{
		key + leaf + issuer[:200]:                             "cut off",
		leaf + strings.Replace(issuer, "\n", "\n!", 1) + key:  "damaged",
		leaf + strings.Replace(issuer, lines[3], "", 1) + key: "damaged",
		leaf + "  " + issuer + key:                            "indented",
		leaf + key + wide:                                     "damaged",
		issuer + leaf + key:                                   "leaf first",
		leaf + issuer:                                         "no PRIVATE KEY",
		leaf + "-----BEGIN ENCRYPTED PRIVATE KEY-----\nAAAA\n-----END ENCRYPTED PRIVATE KEY-----\n": "is encrypted",
	} {
		if _, err := parseWithCertificate(t, content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q, for\n%s", err, want, content)
		}
	}
}

func TestACertificateThatIsOutOfDateGivesAWarning(t *testing.T) {
	for end, want := range map[time.Duration]string{-time.Hour: "expired at", time.Hour: "", 72 * time.Hour: "is not valid until"} {
		leaf, key := pki.New(t).IssueAs("a", &x509.Certificate{NotBefore: time.Now().Add(end - 24*time.Hour), NotAfter: time.Now().Add(end)}, nil).PEM(t)
		cfg, err := parseWithCertificate(t, leaf+key)
		must(t, err)
		if got := cfg.Warnings; want == "" && got != nil || want != "" && (len(got) != 1 || got[0].At.Line != 2 || !strings.Contains(got[0].Message, want)) {
			t.Errorf("got %v, want %q", got, want)
		}
	}
}
