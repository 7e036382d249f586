package l7

import (
	"cmp"
	"net/netip"
	"path/filepath"

	"example.com/fwd/internal/l7/certs"
)

// startACME starts ACME for each service that needs it, and returns their stores.
func (c *Change) startACME() (stores []*certs.Store) {
	for _, s := range c.services {
		tls := s.config.HTTP.TLS
		if tls == nil || tls.ACME == nil {
			continue
		}
		stores = append(stores, s.certificates)
		tlsAddress := s.sockets()[0].address
		s.certificates.StartACME(tls.ACME, certs.ACMEOptions{
			Storage: cmp.Or(tls.ACME.StorageDir, filepath.Join(c.cfg.StateDir, "acme")), TLSAddress: tlsAddress, CleartextPort: c.cleartextPort(tlsAddress.Addr()),
		})
	}
	return stores
}

// cleartextPort returns the lowest port of addr on which a cleartext service listens, or 0.
func (c *Change) cleartextPort(addr netip.Addr) (port uint16) {
	for _, s := range c.services {
		for _, l := range s.config.Listen {
			if s.certificates == nil && l.Addr == addr {
				port = min(cmp.Or(port, l.FirstPort), l.FirstPort)
			}
		}
	}
	return port
}
