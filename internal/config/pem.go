package config

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

const certificateBlock = "CERTIFICATE"

var pemBoundary = regexp.MustCompile(`(?m)^[[:space:][:cntrl:]]*-----(BEGIN|END) `)

// caFile reads a file of PEM certificates.
func (d *decoder) caFile(f field) []byte {
	path := d.path(f)
	if certificates, seen := d.caFiles[path]; seen || path == "" {
		return certificates
	}
	_, data := d.fileContent(f, MaxFileSize)
	certificates, _, err := readPEM(data, true)
	if err != nil {
		d.addf(f.line, "%s %s %v", f.key, quote(path), err)
	} else if data != nil && !x509.NewCertPool().AppendCertsFromPEM(certificates) {
		d.addf(f.line, "%s %s holds no certificate; give a PEM file, with a BEGIN CERTIFICATE line", f.key, quote(path))
	}
	d.caFiles[path] = certificates
	return certificates
}

// keyPair reads cert_file and keyField, and returns their content as crypto/tls reads it.
func (d *decoder) keyPair(s section, keyField field) (pair KeyPair, chain, key []byte) {
	certField := s.requireHere("cert_file", "add the path of a PEM certificate chain")
	pair, chain, key, err := d.readKeyPair(certField, keyField)
	if err != nil {
		d.addf(certField.line, "%v", err)
	}
	return pair, chain, key
}

// readKeyPair reports a file that cannot be read, and returns what is wrong with the content.
func (d *decoder) readKeyPair(certField, keyField field) (pair KeyPair, chain, key []byte, err error) {
	pair.CertFile, chain = d.fileContent(certField, MaxFileSize)
	pair.KeyFile, key = pair.CertFile, chain
	if keyField.isSet() && keyField.peek() != pair.CertFile {
		pair.KeyFile, key = d.fileContent(keyField, MaxFileSize)
	}
	if chain == nil || key == nil {
		return pair, nil, nil, nil
	}
	parsed, chain, key, err := parseKeyPair(chain, key)
	if err != nil {
		return pair, nil, nil, err
	}
	if err := CheckDates(parsed.Leaf, time.Now()); err != nil {
		d.warnings = append(d.warnings, Error{d.at(certField.line), fmt.Sprintf("the certificate in %s %v; replace it, or check the clock", quote(pair.CertFile), err)})
	}
	return pair, chain, key, nil
}

// clientKeyPair reads the optional certificate that fwd shows to a server.
func (d *decoder) clientKeyPair(s section) (chain, key []byte) {
	if s.get("cert_file").isSet() || s.get("key_file").isSet() {
		_, chain, key = d.keyPair(s, s.requireHere("key_file", "add the path of its PEM key"))
	}
	return chain, key
}

// ParseKeyPair reads the content of a cert_file and a key_file, which may be one file.
func ParseKeyPair(certFile, keyFile []byte) (*tls.Certificate, error) {
	parsed, _, _, err := parseKeyPair(certFile, keyFile)
	return parsed, err
}

func parseKeyPair(certFile, keyFile []byte) (parsed *tls.Certificate, chain, key []byte, err error) {
	chain, _, err = readPEM(certFile, false)
	if err != nil {
		return nil, nil, nil, fmt.Errorf("cert_file %w", err)
	}
	if chain == nil {
		return nil, nil, nil, errors.New("cert_file and key_file are not a pair: there is no CERTIFICATE block; give a PEM certificate chain")
	}
	_, keys, err := readPEM(keyFile, false)
	if err != nil {
		return nil, nil, nil, fmt.Errorf("key_file %w", err)
	}
	for _, block := range keys {
		key = pem.EncodeToMemory(block)
		pair, mismatch := tls.X509KeyPair(chain, key)
		if mismatch == nil {
			return &pair, chain, key, nil
		}
		if strings.Contains(block.Type+block.Headers["Proc-Type"], "ENCRYPTED") {
			mismatch = errors.New("the key is encrypted")
		}
		err = cmp.Or(err, mismatch)
	}
	return nil, nil, nil, fmt.Errorf("cert_file and key_file are not a pair: %w; give a PEM certificate chain, leaf first, and its unencrypted key",
		cmp.Or(err, errors.New("there is no PRIVATE KEY block")))
}

// readPEM returns a file's certificates, written anew, and its keys. encoding/pem alone
// would silently skip a block that is damaged, or that follows a byte-order mark or the
// end of another file on the same line.
func readPEM(data []byte, asAuthorities bool) (certificates []byte, keys []*pem.Block, err error) {
	text, ok := toUTF8(data)
	if !ok {
		return nil, nil, errors.New(damagedText)
	}
	text = strings.ReplaceAll(strings.ReplaceAll(text, byteOrderMark, ""), "----------BEGIN ", "-----\n-----BEGIN ")
	unread := len(pemBoundary.FindAllStringIndex(text, -1))
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		switch {
		case strings.HasSuffix(block.Type, "PRIVATE KEY"):
			keys = append(keys, block)
		case block.Type == certificateBlock || block.Type == "X509 CERTIFICATE" || block.Type == "TRUSTED CERTIFICATE":
			var certificate asn1.RawValue
			trust, err := asn1.Unmarshal(block.Bytes, &certificate)
			if err != nil {
				continue // it stays unread
			}
			if len(trust) > 0 && asAuthorities {
				return nil, nil, errors.New("has a certificate with OpenSSL's trust settings, which fwd cannot obey; remove them with openssl x509 -clrtrust -clrreject")
			}
			certificates = append(certificates, pem.EncodeToMemory(&pem.Block{Type: certificateBlock, Bytes: certificate.FullBytes})...)
		}
		unread -= 2
	}
	if unread > 0 || strings.Contains(text, "-\x00-\x00-\x00") { // UTF-16 within UTF-8
		return nil, nil, errors.New("has a PEM block that is damaged, indented or cut off; copy the file again")
	}
	return certificates, keys, nil
}

// CheckDates says why a certificate is not valid now, in words that follow its name.
func CheckDates(c *x509.Certificate, now time.Time) error {
	const layout = "2006-01-02 15:04 MST"
	switch {
	case now.After(c.NotAfter):
		return fmt.Errorf("expired at %s", c.NotAfter.UTC().Format(layout))
	case now.Before(c.NotBefore):
		return fmt.Errorf("is not valid until %s", c.NotBefore.UTC().Format(layout))
	}
	return nil
}

// CertPool returns the certificates of a CA field, or nil, which stands for the system's
// roots, if it is empty.
func CertPool(pem []byte) *x509.CertPool {
	if len(pem) == 0 {
		return nil
	}
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(pem)
	return pool
}
