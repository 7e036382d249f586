package certs

import (
	"crypto/tls"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/mholt/acmez/v3"
	"github.com/mholt/acmez/v3/acme"
)

const (
	// ChallengeProtocol is the ALPN name of a tls-alpn-01 challenge.
	ChallengeProtocol = acmez.ACMETLS1Protocol
	// challengePath starts the path of an http-01 challenge (RFC 8555, section 8.3).
	challengePath = "/.well-known/acme-challenge/"
)

// Challenges runs ACME for a process, and lets each of its listeners answer the open
// challenges of all. The zero value and nil have none, and no method waits.
type Challenges struct {
	current atomic.Pointer[managers]
}

type managers struct {
	list  []*acmeManager
	kinds []string // of challenge, in the order in which to try them
}

// Manage starts ACME for these stores, which may hold nil, and stops it for all others. Their
// certificates stay usable. Stores that it runs for already retry what has failed.
// cleartextPorts are those that could answer http-01. Calls must not overlap.
func (c *Challenges) Manage(stores []*Store, cleartextPorts []uint16) {
	next := &managers{kinds: []string{acme.ChallengeTypeTLSALPN01}}
	if slices.Contains(cleartextPorts, 80) {
		next.kinds = slices.Insert(next.kinds, 0, acme.ChallengeTypeHTTP01)
	} else if len(cleartextPorts) > 0 { // port 80 may be translated to one
		next.kinds = append(next.kinds, acme.ChallengeTypeHTTP01)
	}
	for _, s := range stores {
		if s != nil && s.acme != nil {
			next.list = append(next.list, s.acme)
		}
	}
	if previous := c.current.Swap(next); previous != nil {
		for _, a := range previous.list {
			if !slices.Contains(next.list, a) {
				a.stop()
			}
		}
	}
	for _, a := range next.list {
		a.run()
	}
}

func (c *Challenges) find(matches func(*acme.Challenge) bool) *acme.Challenge {
	if c == nil || c.current.Load() == nil {
		return nil
	}
	for _, a := range c.current.Load().list {
		open := *a.storage.open.Load()
		for i := range open {
			if matches(&open[i]) {
				return &open[i]
			}
		}
	}
	return nil
}

// AnyOpen reports whether an authority may be about to connect.
func (c *Challenges) AnyOpen() bool { return c.find(func(*acme.Challenge) bool { return true }) != nil }

// HTTPAnswer returns the body that answers a request, if that is an open http-01 challenge.
func (c *Challenges) HTTPAnswer(method, host, path string) (string, bool) {
	token, found := strings.CutPrefix(path, challengePath)
	if !found || method != "GET" {
		return "", false
	}
	open := c.find(func(open *acme.Challenge) bool {
		return open.Type == acme.ChallengeTypeHTTP01 && open.Token == token && strings.EqualFold(open.Identifier.Value, host)
	})
	if open == nil {
		return "", false
	}
	return open.KeyAuthorization, true
}

// TLSConfig returns a separate configuration for an open tls-alpn-01 challenge, because the
// authority has no client certificate. For other clients it returns nil.
func (c *Challenges) TLSConfig(hello *tls.ClientHelloInfo) (*tls.Config, error) {
	if !slices.Equal(hello.SupportedProtos, []string{ChallengeProtocol}) {
		return nil, nil
	}
	open := c.find(func(open *acme.Challenge) bool {
		return open.Type == acme.ChallengeTypeTLSALPN01 && strings.EqualFold(open.Identifier.Value, hello.ServerName)
	})
	if open == nil {
		return nil, nil
	}
	certificate, err := acmez.TLSALPN01ChallengeCert(*open)
	if err != nil {
		return nil, err
	}
	return &tls.Config{Certificates: []tls.Certificate{*certificate}, NextProtos: hello.SupportedProtos, SessionTicketsDisabled: true}, nil
}
