package site_test

import (
	"fmt"
	"testing"

	"example.com/fwd/internal/lab/backend"
	"example.com/fwd/internal/lab/labtest"
	"example.com/fwd/internal/lab/site"
)

// With no balancer running, only the paths that a mode relies on may work.
func TestWiring(t *testing.T) {
	for _, mode := range site.AllModes {
		for _, twoArmed := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/two-armed=%t", mode, twoArmed), func(t *testing.T) {
				t.Parallel()
				s, err := site.Build(labtest.New(t), site.Options{Mode: mode, TwoArmed: twoArmed, Backends: 1})
				labtest.Check(t, err)
				b := s.Backends[0]
				for _, family := range site.Families {
					_, err := backend.Client{Host: s.Balancer.Host}.Identify(t.Context(), b.Addrs.Port(family, backend.HTTPPort))
					labtest.Check(t, err)

					conn, err := backend.Client{Host: b.Host}.Dial(t.Context(), "udp", s.Client.Addrs.Port(family, 9))
					if routed := err == nil; routed != (mode != site.FullNAT) {
						t.Fatalf("%s: a backend's route to the client: %v", family, err)
					}
					if err == nil {
						conn.Close()
						_, err = backend.Client{Host: s.Client.Host}.Identify(t.Context(), b.Addrs.Port(family, backend.HTTPPort))
						labtest.Check(t, err)
					}
				}
			})
		}
	}
}
