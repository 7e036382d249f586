// Package certs selects the certificate for each TLS handshake. Every certificate is read
// from files, again when they change, and a handshake only looks into memory. ACME
// (acme.go) keeps the files of its names fresh in the background. Start at store.go.
package certs

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/sys/wholefile"
)

// cipherSuites are the TLS 1.2 suites that HTTP/2 allows (RFC 9113, section 9.2.2).
var cipherSuites = []uint16{
	tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
	tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
}

// Options are what a store needs besides its settings.
type Options struct {
	Log        *zap.Logger
	StateDir   string
	Challenges *Challenges
	// Previous is the store that this one replaces, or nil. Its ACME certificates
	// serve until better ones have been read or issued.
	Previous *Store
}

// Store is one service's certificates.
type Store struct {
	// Config is for the service's listeners.
	Config *tls.Config

	log     *zap.Logger
	listed  []*keyFiles
	folder  *folder // nil: none
	managed []*managedName
	acme    *acmeManager // nil: none

	publishing sync.Mutex // held while index is replaced
	index      atomic.Pointer[index]
}

// New loads the certificates, also those that ACME has stored. It writes nothing, and
// ACME does not run until Challenges.Manage.
func New(settings *config.ServerTLS, o Options) (*Store, error) {
	s := &Store{log: o.Log}
	for _, pair := range settings.Certificates {
		s.listed = append(s.listed, &keyFiles{KeyPair: pair})
	}
	if settings.CertificatesDir != "" {
		s.folder = &folder{path: settings.CertificatesDir, mayBeEmpty: s.listed != nil || settings.ACME != nil}
		s.folder.scan(s.log)
		if err := s.folder.unusable.Load(); err != nil {
			return nil, err
		}
	}
	for _, f := range s.files() {
		if _, err := f.refresh(writerTimeout); err != nil {
			return nil, err
		}
	}
	if settings.ACME != nil {
		s.loadACME(settings.ACME, &o)
	}
	s.publish()
	s.Config = &tls.Config{
		GetCertificate: s.certificate, MinVersion: settings.MinVersion, CipherSuites: cipherSuites, NextProtos: []string{"h2", "http/1.1", "http/1.0"},
		GetConfigForClient: o.Challenges.TLSConfig,
	}
	if len(settings.ClientCA) > 0 {
		s.Config.ClientAuth, s.Config.ClientCAs = tls.RequireAndVerifyClientCert, config.CertPool(settings.ClientCA)
		if settings.ClientCertOptional {
			s.Config.ClientAuth = tls.VerifyClientCertIfGiven
		}
	}
	return s, nil
}

func (s *Store) files() []*keyFiles { return slices.Concat(s.listed, s.folder.list()) }

// Reload follows the changes to the files of tls.certificates and tls.certificates_dir.
func (s *Store) Reload() {
	anyChanged := s.folder != nil && s.folder.scan(s.log)
	for _, f := range s.files() {
		before := f.unusable.Load()
		if changed, err := f.refresh(0); changed {
			anyChanged = true
			s.log.Info("certificate reloaded", zap.String("file", f.CertFile), zap.Time("not_after", f.certificate.Load().Leaf.NotAfter))
		} else if err != nil && !errors.Is(err, wholefile.ErrBeingWritten) && err.Error() != fmt.Sprint(before) {
			s.log.Warn("a changed certificate is unusable; any previous one stays", zap.Error(err))
		}
	}
	if anyChanged {
		s.publish()
	}
}

// publish puts the latest certificates into use.
func (s *Store) publish() {
	s.publishing.Lock()
	defer s.publishing.Unlock()
	var files, issued []*tls.Certificate
	for _, f := range s.files() {
		if f.loaded() {
			files = append(files, f.certificate.Load())
		}
	}
	for _, n := range s.managed {
		if c := n.certificate.Load(); c != nil {
			issued = append(issued, c)
		}
	}
	s.index.Store(newIndex(files, issued))
}

// certificate catches a panic, because QUIC's handshakes run on goroutines of crypto/tls.
func (s *Store) certificate(hello *tls.ClientHelloInfo) (chosen *tls.Certificate, err error) {
	panicked := panics.Catch(func() { chosen, err = s.index.Load().choose(hello) })
	return chosen, cmp.Or(panicked, err)
}
