package certs

import (
	"context"
	"crypto/tls"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/sys/logqueue"
	"example.com/fwd/internal/sys/panics"
)

// certmagic's file locks ignore the logger that it is given. They use the one that Default
// points to, which writes straight to standard error and so may block.
func init() {
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "msg"})
	*certmagic.Default.Logger = *zap.New(zapcore.NewCore(encoder, zapcore.AddSync(logqueue.Standard{}), zap.InfoLevel))
}

const (
	// ChallengeProtocol is the ALPN name of a tls-alpn-01 challenge.
	ChallengeProtocol = "acme-tls/1"
	// ChallengePath starts the path of an http-01 challenge (RFC 8555, section 8.3).
	ChallengePath = "/.well-known/acme-challenge/"
)

// ACMEOptions says where ACME stores its data and where challenges arrive.
type ACMEOptions struct {
	Storage string // a directory
	// TLSAddress is where the service listens. CleartextPort is a port of that address
	// on which a cleartext service calls Challenge, or 0.
	TLSAddress    netip.AddrPort
	CleartextPort uint16
}

// storageTimeout is the longest that a handshake waits for the stored certificates.
const storageTimeout = 5 * time.Second

type acmeManager struct {
	hosts  []string
	cache  *certmagic.Cache
	magic  *certmagic.Config
	issuer *certmagic.ACMEIssuer
	stop   context.CancelFunc
	loaded chan struct{} // closed once the stored certificates have been read
}

// StartACME obtains and renews certificates in the background, until StopACME.
// The listeners must already be open, or certmagic opens its own. Only the first call counts.
func (s *Store) StartACME(settings *config.ACME, options ACMEOptions) {
	if s.acme.Load() != nil {
		return
	}
	a, log := &acmeManager{hosts: settings.Hosts, loaded: make(chan struct{})}, s.log.Named("acme")
	built := make(chan struct{})
	a.cache = certmagic.NewCache(certmagic.CacheOptions{Logger: log, GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) {
		<-built
		return a.magic, nil
	}})
	a.magic = certmagic.New(a.cache, certmagic.Config{Storage: &certmagic.FileStorage{Path: options.Storage}, Logger: log})
	template := certmagic.ACMEIssuer{
		// Without a TestCA, retries would go to a public staging server.
		CA: settings.Directory, TestCA: settings.Directory, Email: settings.Email, Agreed: true, Logger: log,
		ListenHost: options.TLSAddress.Addr().String(), AltTLSALPNPort: int(options.TLSAddress.Port()),
		AltHTTPPort: int(options.CleartextPort), DisableHTTPChallenge: options.CleartextPort == 0,
		TrustedRoots: config.CertPool(settings.CA),
	}
	a.issuer = certmagic.NewACMEIssuer(a.magic, template)
	a.magic.Issuers = []certmagic.Issuer{a.issuer}
	close(built)
	var ctx context.Context
	ctx, a.stop = context.WithCancel(context.Background())
	context.AfterFunc(ctx, a.cache.Stop) // Stop waits for a running renewal
	s.acme.Store(a)
	go panics.Contain(func() {
		defer close(a.loaded)
		// It reads the stored certificates, and may ask for their OCSP responses, before it returns.
		if err := a.magic.ManageAsync(ctx, a.hosts); err != nil && ctx.Err() == nil {
			log.Error("cannot manage certificates; mend the cause and restart", zap.Error(err))
		}
	})
}

// StopACME stops obtaining and renewing certificates. The existing ones stay usable.
// The store may be nil.
func (s *Store) StopACME() {
	if s != nil && s.acme.Load() != nil {
		s.acme.Load().stop()
	}
}

// challengeConfig returns a separate TLS configuration for a tls-alpn-01 challenge,
// because the ACME server has no client certificate. For other clients it returns nil.
func (s *Store) challengeConfig(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	a := s.acme.Load()
	if a == nil || !slices.Equal(hello.SupportedProtos, []string{ChallengeProtocol}) {
		return nil, nil
	}
	return &tls.Config{GetCertificate: a.magic.GetCertificate, NextProtos: hello.SupportedProtos, SessionTicketsDisabled: true}, nil
}

// Challenge returns the answer to an http-01 challenge, if one is open.
func (s *Store) Challenge(host, path string) (string, bool) {
	a := s.acme.Load()
	if a == nil || !slices.Contains(a.hosts, host) {
		return "", false
	}
	var answer bodyRecorder
	ok := a.issuer.HandleHTTPChallenge(&answer, &http.Request{Method: http.MethodGet, Host: host, URL: &url.URL{Path: path}})
	return answer.String(), ok
}

// bodyRecorder is an http.ResponseWriter that keeps only the body.
type bodyRecorder struct {
	strings.Builder
}

func (*bodyRecorder) Header() http.Header { return http.Header{} }

func (*bodyRecorder) WriteHeader(int) {}

func (a *acmeManager) status() (list []admin.Certificate) {
	for _, host := range a.hosts {
		entry := admin.Certificate{Names: []string{host}}
		for _, c := range a.cache.AllMatchingCertificates(host) {
			if c.Leaf.NotAfter.After(entry.NotAfter) {
				entry.NotAfter = c.Leaf.NotAfter
			}
		}
		list = append(list, entry)
	}
	return list
}
