package health

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// clientTLS is a check's TLS settings, completed by those with which requests reach the pool.
type clientTLS struct {
	check        *config.Health
	certificates []tls.Certificate
	roots        *x509.CertPool // nil: the system's
	// asPool is how requests verify the server, with the check's own keys put in.
	asPool struct {
		sni   string
		roots *x509.CertPool
		skip  bool
	}
}

func newClientTLS(check *config.Health) clientTLS {
	c := clientTLS{check: check, roots: config.CertPool(check.CA)}
	cert, key := check.Cert, check.Key
	if pool := check.PoolTLS; pool != nil {
		if len(cert) == 0 {
			cert, key = pool.Cert, pool.Key
		}
		c.asPool.sni, c.asPool.roots = cmp.Or(check.SNI, pool.SNI), cmp.Or(c.roots, config.CertPool(pool.CA))
		c.asPool.skip = pool.SkipVerify && c.roots == nil && check.SNI == ""
	}
	if pair, err := tls.X509KeyPair(cert, key); err == nil { // the decoder has refused a bad pair
		c.certificates = []tls.Certificate{pair}
	}
	return c
}

// serverName returns the name to ask for. It is the pool's only if the check goes where
// requests go and says nothing of its own, because another name may choose another site.
func (c *clientTLS) serverName(authority string) string {
	if h := c.check; len(h.Ports) == 0 && h.Host == "" && c.roots == nil && !h.SkipVerify {
		return cmp.Or(h.SNI, c.asPool.sni, authority)
	}
	return cmp.Or(c.check.SNI, authority)
}

func (c *clientTLS) config(authority string) *tls.Config {
	settings := &tls.Config{
		ServerName: httpmsg.ServerName(c.serverName(authority)), Certificates: c.certificates,
		RootCAs: c.roots, InsecureSkipVerify: c.check.SkipVerify || c.check.PoolTLS != nil,
	}
	if c.check.PoolTLS != nil && !c.check.SkipVerify && !c.asPool.skip {
		// The check may go to another port, with another certificate, so either way will do.
		name := cmp.Or(c.check.SNI, httpmsg.ServerName(authority))
		settings.VerifyConnection = func(state tls.ConnectionState) error {
			err := verify(state, c.asPool.roots, cmp.Or(c.asPool.sni, name))
			if err != nil && verify(state, c.roots, name) == nil {
				return nil
			}
			return err
		}
	}
	return settings
}

func verify(state tls.ConnectionState, roots *x509.CertPool, name string) error {
	options := x509.VerifyOptions{Roots: roots, DNSName: name, Intermediates: x509.NewCertPool()}
	for _, cert := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := state.PeerCertificates[0].Verify(options)
	return err
}
