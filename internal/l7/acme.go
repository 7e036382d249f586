package l7

import (
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/certs"
)

// manageACME has ACME run for these services, and for no others.
func (t *Tier) manageACME(services map[string]*service) {
	var stores []*certs.Store
	var cleartextPorts []uint16
	for _, s := range services {
		if s.certificates != nil {
			stores = append(stores, s.certificates)
		} else if s.config.Mode == config.ModeHTTP {
			for _, l := range s.config.Listen {
				cleartextPorts = append(cleartextPorts, l.FirstPort)
			}
		}
	}
	t.challenges.Manage(stores, cleartextPorts)
}

// CheckHandover returns an error if a successor would lack a certificate that is in use.
func (t *Tier) CheckHandover() error {
	t.mu.Lock()
	services := t.services // a commit replaces this map, and never changes it
	t.mu.Unlock()
	for _, s := range services {
		if err := s.certificates.CheckStored(); err != nil {
			return err
		}
	}
	return nil
}
