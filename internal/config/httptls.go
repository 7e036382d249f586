package config

import (
	"crypto/tls"
	"encoding/base64"
	"net/mail"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"example.com/fwd/internal/wire/quiclb"
)

// ServerTLS is how a service terminates TLS.
type ServerTLS struct {
	Certificates       []KeyPair
	CertificatesDir    string   // empty: none
	ACME               *ACME    // nil: none
	MinVersion         uint16   `diff:",hide"`
	ClientCA           []byte   `diff:"client_ca_file"` // PEM; empty: clients are not asked for certificates
	ALPN               []string // mode tcp: the protocols to offer
	ClientCertOptional bool     `diff:"client_auth,hide"`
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
	CA         []byte `diff:"ca_file"` // PEM, for the directory's own certificate; empty: the system's roots
	StorageDir string // empty: under state_dir
	// ExternalAccount is nil unless the authority wants to know its customer.
	ExternalAccount *ExternalAccount `diff:",hide"`
}

// ExternalAccount binds a new ACME account to one at the authority (RFC 8555, section 7.3.4).
type ExternalAccount struct {
	KeyID string
	Key   []byte
}

// HTTP3 configures a service's QUIC listener.
type HTTP3 struct {
	// The QUIC-LB layout of connection IDs. Without a ServerID they are unroutable.
	ServerID    []byte
	ConfigID    uint8
	NonceLength int
	Key         []byte
	// ResetKey lets the nodes that share it reset each other's connections. nil: the node has its own.
	ResetKey []byte
}

// ClientTLS is how backends are verified.
type ClientTLS struct {
	SNI        string // empty: the backend's name or address
	CA         []byte `diff:"ca_file"` // PEM; empty: the system's roots
	SkipVerify bool
	Cert       []byte `diff:"cert_file"` // PEM; empty: no client certificate
	Key        []byte `diff:"key_file"`  // PEM
}

var serverTLSKeys = keyList{
	{Name: "certificates", Type: listOf(mappingOf(keyPairKeys).definedAs("certificate")), Help: "The server name chooses among them."},
	{Name: "certificates_dir", Type: textType, Help: "A folder of further certificates: each NAME.pem or NAME.crt, with its key in it or in NAME.key."},
	{Name: "acme", Type: mappingOf(acmeKeys), Help: "Obtain and renew certificates."},
	{Name: "min_version", Type: enumType("1.2", "1.3"), Default: "1.2", Help: "The oldest TLS to accept."},
	{Name: "client_ca_file", Type: textType, Help: "Ask clients for a certificate from these authorities."},
	{Name: "client_auth", Type: enumType("required", "optional"), Default: "required", Help: "Whether a client must show one."},
	{Name: "alpn", Type: listOf(textType), Help: "Mode tcp: the protocols to agree on with a client, the preferred one first."},
}

var keyPairKeys = keyList{
	{Name: "cert_file", Type: textType, Help: "A certificate chain, as PEM."},
	{Name: "key_file", Type: textType, Help: "Its key, as PEM."},
}

const (
	directoryForm = "the https URL of your certificate authority's ACME directory"
	termsRemedy   = "read the authority's terms of service, and write agree_to_terms: true"
)

var acmeKeys = keyList{
	{Name: "hosts", Type: listOf(textType), Help: "Their names. No wildcards.",
		Required: "list the names to obtain certificates for"},
	{Name: "directory", Type: textType.matching("^https://"), Help: "The authority's directory URL.",
		Required: "add " + directoryForm},
	{Name: "agree_to_terms", Type: boolType, Help: "true, once you have read the authority's terms.",
		Required: termsRemedy},
	{Name: "email", Type: textType, Help: "The account's contact."},
	{Name: "ca_file", Type: textType, Help: "Verifies the directory's own certificate."},
	{Name: "storage_dir", Type: textType, Help: "Holds accounts, keys and open challenges. The default is acme in state_dir."},
	{Name: "external_account", Type: mappingOf(externalAccountKeys), Help: "External account binding, if the authority asks for it."},
}

var externalAccountKeys = keyList{
	{Name: "key_id", Type: textOrDigitsType, Help: "The key's ID, as the authority gave it.",
		Required: "add the key ID that the authority gave you"},
	{Name: "key", Type: textType, Help: "The HMAC key, in base64url."},
	{Name: "key_file", Type: textType, Help: "A file that holds the key."},
}

var http3Keys = slices.Concat(keyList{
	{Name: "server_id", Type: textOrDigitsType, Help: "This node's ID, as in the packet nodes' pool."},
}, quicKeys, keyList{
	{Name: "reset_key", Type: textOrDigitsType, Help: "32 hexadecimal digits, the same on all nodes, with which they reset the connections of a lost one."},
	{Name: "reset_key_file", Type: textType, Help: "A file that holds that key."},
})

var clientTLSKeys = slices.Concat(keyList{
	{Name: "ca_file", Type: textType, Help: "PEM certificates to trust, in place of the system's roots."},
	{Name: "sni", Type: textType, Help: "The server name to send and verify. The default is the backend's."},
	{Name: "skip_verify", Type: boolType, Default: false, Help: "Accept any certificate."},
}, keyPairKeys)

func (d *decoder) serverTLS(f field) *ServerTLS {
	if !f.isSet() {
		return nil
	}
	s := f.section()
	t := &ServerTLS{ACME: d.acme(s.get("acme")), MinVersion: tls.VersionTLS12, ALPN: alpn(s.get("alpn")), ClientCA: d.caFile(s.get("client_ca_file"))}
	t.CertificatesDir = d.certificatesDir(s.get("certificates_dir"), t.ACME != nil || s.get("certificates").isSet())
	if t.ACME == nil && !s.get("certificates_dir").isSet() {
		s.requireHere("certificates", "add certificates: [{cert_file: PATH, key_file: PATH}], certificates_dir or acme")
	}
	for _, item := range s.get("certificates").nonEmptyList("certificate") {
		files := item.section()
		pair, _, _ := d.keyPair(files, files.get("key_file"))
		t.Certificates = append(t.Certificates, pair)
	}
	if s.get("min_version").choice() == "1.3" {
		t.MinVersion = tls.VersionTLS13
	}
	if s.get("client_ca_file").isSet() {
		t.ClientCertOptional = s.get("client_auth").choice() == "optional"
	} else {
		s.forbid("without client_ca_file", "client_auth")
	}
	return t
}

func (d *decoder) acme(f field) *ACME {
	if !f.isSet() {
		return nil
	}
	s := f.section()
	a := &ACME{CA: d.caFile(s.get("ca_file")), StorageDir: d.path(s.get("storage_dir"))}
	for _, item := range s.require("hosts").nonEmptyList("name") {
		if host := hostPattern(item); strings.HasPrefix(host, "*") {
			item.invalid("is a wildcard, which takes a DNS challenge", "list each name, or obtain that certificate elsewhere and add it to certificates")
		} else if _, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
			item.invalid("is an address", "write a DNS name")
		} else {
			a.Hosts = append(a.Hosts, host)
		}
	}
	directory := s.require("directory")
	if text, ok := directory.scalar(directoryForm); ok {
		a.Directory = text
		if u, err := url.Parse(a.Directory); err != nil || u.Scheme != "https" || u.Host == "" {
			directory.invalid("is not an https URL", "write "+directoryForm)
		}
	}
	if terms := s.require("agree_to_terms"); !terms.booleanOr(true) {
		terms.invalid("rules out an account", termsRemedy)
	}
	if text, ok := s.get("email").scalar("an email address"); ok {
		a.Email = text
		if parsed, err := mail.ParseAddress(a.Email); err != nil || parsed.Address != a.Email {
			s.get("email").invalid("is not an email address", "write one such as ops@example.com")
		}
	}
	a.ExternalAccount = d.externalAccount(s.get("external_account"))
	return a
}

func (d *decoder) externalAccount(f field) *ExternalAccount {
	if !f.isSet() {
		return nil
	}
	s := f.section()
	id, _ := s.require("key_id").verbatim()
	if !s.get("key_file").isSet() {
		s.requireHere("key", "add key_file or key, with the HMAC key that the authority gave you")
	}
	text, from, ok := d.secret(s, "key")
	// Authorities show the key in either alphabet, with or without padding.
	key, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(strings.TrimSpace(text)))
	if ok && (err != nil || len(key) == 0) {
		d.addf(from.line, "%s does not hold a key in base64url; copy the HMAC key as the authority gave it", from.key)
	}
	return &ExternalAccount{KeyID: id, Key: key}
}

func (d *decoder) http3(f field) *HTTP3 {
	s, on := f.optionalSection()
	if !on {
		return nil
	}
	if !s.get("server_id").isSet() {
		s.forbid("without server_id", http3Keys.names()...)
		return &HTTP3{}
	}
	h := &HTTP3{ConfigID: uint8(s.get("config_id").integer()), Key: d.quicKey(s, "key")}
	if key := d.quicKey(s, "reset_key"); len(key) > 0 {
		h.ResetKey = key
	}
	if id, ok := serverID(s.get("server_id")); ok {
		h.ServerID = id.Bytes()
	}
	nonce := s.requireHere("nonce_length", "add the number of bytes that the packet nodes expect")
	h.NonceLength = nonce.upTo(int64(quiclb.MaxBlockLength - len(h.ServerID))).integer()
	return h
}

// clientTLSSettings reads the keys that a pool's http.tls and its health have in common.
func (d *decoder) clientTLSSettings(s section) *ClientTLS {
	t := &ClientTLS{SNI: serverName(s.get("sni")), SkipVerify: s.get("skip_verify").boolean()}
	if t.SkipVerify {
		s.forbid("with skip_verify: true", "ca_file")
	} else {
		t.CA = d.caFile(s.get("ca_file"))
	}
	t.Cert, t.Key = d.clientKeyPair(s)
	return t
}
