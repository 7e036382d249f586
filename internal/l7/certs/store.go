// Package certs selects the certificate for each TLS handshake. Certificates come
// from files, which are reloaded when they change (store.go), or from an ACME
// server (acme.go).
package certs

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/concurrent"
	"example.com/fwd/internal/sys/lasterr"
	"example.com/fwd/internal/sys/panics"
	"example.com/fwd/internal/sys/wholefile"
)

// cipherSuites are the TLS 1.2 suites that HTTP/2 allows (RFC 9113, section 9.2.2).
var cipherSuites = []uint16{
	tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
	tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
	tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
}

// writerTimeout is how long New waits for a file to be closed.
const writerTimeout = time.Second

// Store is one service's certificates.
type Store struct {
	// Config is for the service's listeners.
	Config *tls.Config

	log      *zap.Logger
	index    atomic.Pointer[certIndex]
	acme     atomic.Pointer[acmeManager]
	unusable lasterr.Value

	mu    sync.Mutex // guards files
	files []*keyFiles
}

type keyFiles struct {
	config.KeyPair
	lastStat    [2]os.FileInfo
	incomplete  bool  // a file was still being written when last read
	unusable    error // why the files are not what certificate was read from
	certificate *tls.Certificate
}

type certIndex struct {
	all    []*tls.Certificate
	byName map[string][]*tls.Certificate
}

// New loads the certificate files. ACME does not run until StartACME.
func New(settings *config.ServerTLS, log *zap.Logger) (*Store, error) {
	s := &Store{log: log}
	for _, pair := range settings.Certificates {
		f := &keyFiles{KeyPair: pair}
		if _, err := f.reloadIfChanged(writerTimeout); err != nil {
			return nil, err
		}
		s.files = append(s.files, f)
	}
	s.publishIndexLocked()
	s.Config = &tls.Config{
		GetCertificate: s.containedCertificate, MinVersion: settings.MinVersion, CipherSuites: cipherSuites, NextProtos: []string{"h2", "http/1.1", "http/1.0"},
		GetConfigForClient: s.challengeConfig,
	}
	if len(settings.ClientCA) > 0 {
		s.Config.ClientAuth, s.Config.ClientCAs = tls.RequireAndVerifyClientCert, config.CertPool(settings.ClientCA)
		if settings.ClientCertOptional {
			s.Config.ClientAuth = tls.VerifyClientCertIfGiven
		}
	}
	return s, nil
}

// Reload reads the files that have changed. If a pair is unusable, as it is when
// only one of its two files has been written, the last good pair stays in use.
func (s *Store) Reload() {
	s.mu.Lock()
	defer s.mu.Unlock()
	anyChanged := false
	var unusable error
	for _, f := range s.files {
		wasIncomplete := f.incomplete
		if changed, err := f.reloadIfChanged(0); f.incomplete {
			if !wasIncomplete {
				s.log.Info("a changed certificate is still being written; the previous one stays until it is complete", zap.String("file", f.CertFile))
			}
		} else if err != nil {
			f.unusable = err
			s.log.Warn("a changed certificate is unusable; the previous one stays", zap.Error(err))
		} else if changed {
			anyChanged, f.unusable = true, nil
			s.log.Info("certificate reloaded", zap.String("file", f.CertFile), zap.Time("not_after", f.certificate.Leaf.NotAfter))
		}
		unusable = cmp.Or(unusable, f.unusable)
	}
	s.unusable.Store(unusable)
	if anyChanged {
		s.publishIndexLocked()
	}
}

// Err returns why some changed files are not in use, or nil. It never waits.
func (s *Store) Err() error { return s.unusable.Load() }

func (f *keyFiles) reloadIfChanged(wait time.Duration) (changed bool, err error) {
	for i, path := range []string{f.CertFile, f.KeyFile} {
		info, _ := os.Stat(path) // load reports the error
		changed = changed || !wholefile.Unchanged(f.lastStat[i], info)
		f.lastStat[i] = info
	}
	if !changed && !f.incomplete && f.certificate != nil {
		return false, nil
	}
	certificate, err := f.load(wait)
	f.incomplete = errors.Is(err, wholefile.ErrBeingWritten)
	if err != nil {
		return false, fmt.Errorf("%s with %s: %w", f.CertFile, f.KeyFile, err)
	}
	f.certificate = &certificate
	return true, nil
}

// load refuses a file that is being written, because a chain that is cut off still parses.
func (f *keyFiles) load(wait time.Duration) (tls.Certificate, error) {
	chain, chainErr := wholefile.Read(f.CertFile, config.MaxFileSize, wait)
	key, keyErr := wholefile.Read(f.KeyFile, config.MaxFileSize, wait)
	if err := cmp.Or(chainErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	certificate, err := tls.X509KeyPair(chain, key)
	if err != nil {
		err = fmt.Errorf("%w; give a PEM certificate chain and its key", err)
	}
	return certificate, err
}

func (s *Store) publishIndexLocked() {
	next := &certIndex{byName: map[string][]*tls.Certificate{}}
	for _, f := range s.files {
		next.all = append(next.all, f.certificate)
		for _, name := range f.certificate.Leaf.DNSNames {
			name = strings.ToLower(name)
			next.byName[name] = append(next.byName[name], f.certificate)
		}
	}
	s.index.Store(next)
}

// containedCertificate catches a panic, because QUIC's handshakes run on goroutines of crypto/tls.
func (s *Store) containedCertificate(hello *tls.ClientHelloInfo) (chosen *tls.Certificate, err error) {
	panicked := panics.Catch(func() { chosen, err = s.certificate(hello) })
	return chosen, cmp.Or(panicked, err)
}

// certificate prefers an exact name to a wildcard, and defaults to the first certificate.
func (s *Store) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	name, index, acme := strings.ToLower(hello.ServerName), s.index.Load(), s.acme.Load()
	if acme != nil && slices.Contains(acme.hosts, name) {
		concurrent.Sleep(hello.Context(), storageTimeout, acme.loaded) // just after a start, it would find no certificate
		if issued, err := acme.magic.GetCertificate(hello); err == nil {
			return issued, nil
		}
	}
	_, parent, _ := strings.Cut(name, ".")
	for _, candidate := range slices.Concat(index.byName[name], index.byName["*."+parent]) {
		if hello.SupportsCertificate(candidate) == nil {
			return candidate, nil
		}
	}
	if len(index.all) == 0 {
		return nil, errors.New("no certificate has that name")
	}
	return index.all[0], nil
}

// Status lists the certificates.
func (s *Store) Status() (list []admin.Certificate) {
	for _, c := range s.index.Load().all {
		names := slices.Clone(c.Leaf.DNSNames)
		for _, ip := range c.Leaf.IPAddresses {
			names = append(names, ip.String())
		}
		list = append(list, admin.Certificate{Names: names, NotAfter: c.Leaf.NotAfter})
	}
	if acme := s.acme.Load(); acme != nil {
		list = append(list, acme.status()...)
	}
	return list
}
