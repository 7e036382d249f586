package config

import (
	"crypto/tls"
	"net/mail"
	"net/netip"
	"net/url"
	"strings"

	"example.com/fwd/internal/wire/quiclb"
)

// ServerTLS is how a service terminates TLS.
type ServerTLS struct {
	Certificates       []KeyPair
	ACME               *ACME // nil: none
	MinVersion         uint16
	ClientCA           []byte // PEM; empty: clients are not asked for certificates
	ClientCertOptional bool
}

// KeyPair names the PEM files of a certificate chain and its key.
type KeyPair struct {
	CertFile, KeyFile string
}

// ACME says which certificates to obtain, and where.
type ACME struct {
	Hosts      []string
	Directory  string
	Email      string
	CA         []byte // PEM, for the directory's own certificate; empty: the system's roots
	StorageDir string // empty: under state_dir
}

// HTTP3 configures a service's QUIC listener.
type HTTP3 struct {
	// The QUIC-LB layout of connection IDs. Without a ServerID they are unroutable.
	ServerID    []byte
	ConfigID    uint8
	NonceLength int
	Key         []byte
}

// ClientTLS is how backends are verified.
type ClientTLS struct {
	SNI        string // empty: the backend's name or address
	CA         []byte // PEM; empty: the system's roots
	SkipVerify bool
	Cert, Key  []byte // PEM; empty: no client certificate
}

func (d *decoder) serverTLS(f field) *ServerTLS {
	if !f.given() {
		return nil
	}
	s := f.section(serverTLSKeys)
	t := &ServerTLS{ACME: d.acme(s.get("acme")), MinVersion: tls.VersionTLS12, ClientCA: d.authority(s.get("client_ca_file"))}
	if t.ACME == nil {
		s.require("certificates", "add certificates: [{cert_file: PATH, key_file: PATH}], or acme")
	}
	for _, item := range s.get("certificates").filledList("certificate") {
		pair, _, _ := d.keyPair(item.section(keyPairKeys))
		t.Certificates = append(t.Certificates, pair)
	}
	if choose(s.get("min_version"), "1.2", "1.2", "1.3") == "1.3" {
		t.MinVersion = tls.VersionTLS13
	}
	if s.get("client_ca_file").given() {
		t.ClientCertOptional = choose(s.get("client_auth"), "required", "required", "optional") == "optional"
	} else {
		s.forbid("without client_ca_file", "client_auth")
	}
	return t
}

func (d *decoder) acme(f field) *ACME {
	if !f.given() {
		return nil
	}
	s := f.section(acmeKeys)
	a := &ACME{CA: d.authority(s.get("ca_file")), StorageDir: d.path(s.get("storage_dir"), "")}
	for _, item := range s.require("hosts", "list the names to obtain certificates for").filledList("name") {
		if host := hostPattern(item); strings.HasPrefix(host, "*") {
			item.refuse("is a wildcard, which takes a DNS challenge", "list each name, or obtain that certificate elsewhere and add it to certificates")
		} else if _, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
			item.refuse("is an address", "write a DNS name")
		} else {
			a.Hosts = append(a.Hosts, host)
		}
	}
	const form = "the https URL of your certificate authority's ACME directory"
	directory := s.require("directory", "add "+form)
	var ok bool
	if a.Directory, ok = directory.word(form); ok {
		if u, err := url.Parse(a.Directory); err != nil || u.Scheme != "https" || u.Host == "" {
			directory.refuse("is not an https URL", "write "+form)
		}
	}
	const agree = "read the authority's terms of service, and write agree_to_terms: true"
	if terms := s.require("agree_to_terms", agree); !terms.boolean(true) {
		terms.refuse("rules out an account", agree)
	}
	if a.Email, ok = s.get("email").word("an email address"); ok {
		if parsed, err := mail.ParseAddress(a.Email); err != nil || parsed.Address != a.Email {
			s.get("email").refuse("is not an email address", "write one such as ops@example.com")
		}
	}
	return a
}

func (d *decoder) http3(f field) *HTTP3 {
	s, on := f.optionalSection(http3Keys, false)
	if !on {
		return nil
	}
	if !s.get("server_id").given() {
		s.forbid("without server_id", http3Keys...)
		return &HTTP3{}
	}
	h := &HTTP3{ConfigID: uint8(s.get("config_id").integer(0, 0, quiclb.MaxConfigID)), Key: d.quicKey(s)}
	if id, ok := serverID(s.get("server_id")); ok {
		h.ServerID, _ = hexBytes(id.String())
	}
	h.NonceLength = s.require("nonce_length", "add the number of bytes that the packet nodes expect").
		integer(0, quiclb.MinNonceLength, quiclb.MaxBlockLength-len(h.ServerID))
	return h
}

func (d *decoder) clientTLS(f field) *ClientTLS {
	s, on := f.optionalSection(clientTLSKeys, false)
	if !on {
		return nil
	}
	t := &ClientTLS{SNI: serverName(s.get("sni")), SkipVerify: s.get("skip_verify").boolean(false)}
	if t.SkipVerify {
		s.forbid("with skip_verify: true", "ca_file")
	} else {
		t.CA = d.authority(s.get("ca_file"))
	}
	if s.get("cert_file").given() || s.get("key_file").given() {
		_, t.Cert, t.Key = d.keyPair(s)
	}
	return t
}
