package site

import (
	"cmp"
	"fmt"

	"example.com/fwd/internal/hostnet/backendhost"
)

// addGateway puts a router between the balancer and a tunnel's backends.
func (s *Site) addGateway() (err error) {
	if !s.Mode.Tunnel() {
		return nil
	}
	s.StateDir, err = s.Lab.TempDir()
	if err != nil {
		return err
	}
	s.Far, err = s.Lab.AddSwitch("far")
	if err != nil {
		return err
	}
	s.Gateway, err = s.AddNode("gateway", s.Servers, ServerNet, GatewayNumber)
	if err != nil {
		return err
	}
	_, err = s.attach(s.Gateway.Host, SecondLink, s.Far, FarNet, RouterNumber)
	return cmp.Or(err,
		s.Gateway.EnableForwarding(),
		s.Gateway.Route(AnyNet, ServerNet.Host(RouterNumber)),
		s.Router.Route(FarNet, s.Gateway.Addrs),
		s.Balancer.Route(FarNet, s.Gateway.Addrs))
}

// TunnelSource is where the balancer's tunnel packets come from.
func (s *Site) TunnelSource() Addrs { return ServerNet.Host(BalancerNumber) }

// OuterFamilies returns the families of the backends' addresses for services in
// the given families. They differ only with CrossFamily.
func (s *Site) OuterFamilies(inner ...Family) (outer []Family) {
	for _, family := range inner {
		if s.CrossFamily {
			family = family.Other()
		}
		outer = append(outer, family)
	}
	return outer
}

// addTunnelEndpoint runs the code of `fwd backend` on a node, for some VIPs. It asks for
// the BPF decapsulator, because the kernel's tunnel devices may load modules.
func (s *Site) addTunnelEndpoint(n Node, vips ...Addrs) error {
	source := s.TunnelSource().HostPrefixes()
	if s.fleet {
		source = ServerNet
	}
	request := backendhost.Request{Mode: backendhost.Mode(s.Mode), Balancers: source[:], Decap: backendhost.BPF}
	for _, vip := range vips {
		request.VIPs = append(request.VIPs, vip[:]...)
	}
	return n.Do(func() error {
		if _, err := (backendhost.Host{StateDir: s.StateDir}).Apply(request); err != nil {
			return fmt.Errorf("prepare %s for %s: %w", n.Name, request.Mode, err)
		}
		return nil
	})
}
