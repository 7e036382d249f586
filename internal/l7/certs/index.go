package certs

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"time"
)

// index chooses among certificates as HAProxy does. It is immutable.
type index struct {
	byName, byCommonName map[string][]*tls.Certificate
	// defaults are the first certificate and those of the same names, such as its RSA twin.
	defaults []*tls.Certificate
}

// newIndex takes the certificates in the order of the configuration.
func newIndex(files, issued []*tls.Certificate) *index {
	x := &index{byName: map[string][]*tls.Certificate{}, byCommonName: map[string][]*tls.Certificate{}}
	listed, preferred := slices.Concat(files, issued), slices.Concat(issued, files)
	// RSA is for the clients that can do nothing else, because its signatures cost the most.
	cost := func(c *tls.Certificate) int {
		if c.Leaf.PublicKeyAlgorithm == x509.RSA {
			return 1
		}
		return 0
	}
	slices.SortStableFunc(preferred, func(a, b *tls.Certificate) int { return cmp.Compare(cost(a), cost(b)) })
	for _, c := range preferred {
		names, common := namesOf(c), strings.ToLower(c.Leaf.Subject.CommonName)
		for _, name := range names {
			x.byName[name] = append(x.byName[name], c)
		}
		x.byCommonName[common] = append(x.byCommonName[common], c)
		if slices.Equal(slices.Sorted(slices.Values(names)), slices.Sorted(slices.Values(namesOf(listed[0])))) {
			x.defaults = append(x.defaults, c)
		}
	}
	return x
}

// namesOf returns a certificate's alternative names, or else its common name.
func namesOf(c *tls.Certificate) (names []string) {
	for _, name := range c.Leaf.DNSNames {
		names = append(names, strings.ToLower(name))
	}
	for _, ip := range c.Leaf.IPAddresses {
		names = append(names, ip.String())
	}
	if names == nil {
		return []string{strings.ToLower(c.Leaf.Subject.CommonName)}
	}
	return names
}

// matching returns the certificates for a name, the exact ones before the wildcards.
func (x *index) matching(name string) []*tls.Certificate {
	_, parent, _ := strings.Cut(name, ".")
	return slices.Concat(x.byName[name], x.byName["*."+parent])
}

// covers reports whether some certificate for a name is valid now.
func (x *index) covers(name string, now time.Time) bool {
	return slices.ContainsFunc(x.matching(name), func(c *tls.Certificate) bool { return inDate(c, now) })
}

func (x *index) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if len(x.defaults) == 0 {
		return nil, errors.New("no certificate has been issued yet")
	}
	if name := strings.ToLower(hello.ServerName); name != "" {
		if c := cmp.Or(best(*hello, x.matching(name)), best(*hello, x.byCommonName[name])); c != nil {
			return c, nil
		}
	}
	return cmp.Or(best(*hello, x.defaults), x.defaults[0]), nil
}

// best returns the first candidate whose key the client can use, if possible one that is valid now.
func best(hello tls.ClientHelloInfo, candidates []*tls.Certificate) (usable *tls.Certificate) {
	hello.ServerName = "" // or else SupportsCertificate compares the names too
	for _, c := range candidates {
		if hello.SupportsCertificate(c) != nil {
			continue
		}
		if inDate(c, time.Now()) {
			return c
		}
		usable = cmp.Or(usable, c)
	}
	return usable
}
