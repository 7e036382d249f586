// Package site builds the standard networks around a balancer, in both
// families (site.go), and drives the fwd process on it (fwd.go).
//
// One-armed:
//
//	client ------- router ------+------------+-----------+-- ServerNet
//	      ClientNet       .1    | .2         | .11       | .12 ...
//	                         balancer    backend-1   backend-2
//
// Two-armed:
//
//	client ------- router ------+-- FrontNet
//	                 :    .1    | .2
//	        (direct) :       balancer    backend-1   backend-2
//	              .1 :          | .2         | .11       | .12 ...
//	                 +----------+------------+-----------+-- ServerNet
//
// In a tunnel mode a gateway takes the backends' place, in either layout:
//
//	ServerNet ------ gateway ------+-----------+-- FarNet
//	              .3         .1    | .11       | .12 ...
//	                           backend-1   backend-2
//
// Backends reach the client through the balancer under nat, through the router
// in the direct modes, and not at all under fullnat, so a mode that is wired
// wrongly cannot work by luck.
package site

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"example.com/fwd/internal/lab"
	"example.com/fwd/internal/lab/backend"
)

// Interface names. No real machine has them, so a lab's configuration that is
// run outside the lab attaches to nothing.
const (
	FirstLink  = "lab0" // on every host; the router's faces the balancer
	SecondLink = "lab1" // to ServerNet from a two-armed balancer and its router; to FarNet from the gateway
	ClientLink = "lab2" // from the router to the client
)

// Options chooses a site.
type Options struct {
	Mode     Mode
	TwoArmed bool
	Backends int // default 3
	Queues   int // of each interface; default 2
	// Offload leaves dataplane.offload at its default, and lets the switches take XDP frames from the balancer.
	Offload bool

	// CrossFamily tunnels IPv4 in IPv6, and IPv6 in IPv4.
	CrossFamily bool

	fleet bool // tunnels may come from all of ServerNet
}

// Node is a host with its addresses and its port on a switch.
type Node struct {
	*lab.Host
	Addrs Addrs
	Port  lab.Port
}

// Backend is a node that runs a server.
type Backend struct {
	Node
	Server *backend.Server
}

// Site is a client, a router, a balancer's host and running backends.
type Site struct {
	Options
	Lab *lab.Lab
	// Front is where the router meets the balancer. One-armed, it is Servers.
	Front, Servers *lab.Switch
	Far            *lab.Switch // only in a tunnel mode

	Client   Node // wired straight to the router
	Router   Node // as seen from the balancer
	Balancer Node // as seen from the router
	Gateway  Node // as seen from the balancer; only in a tunnel mode
	Backends []*Backend
	// BalancerPorts are the switches' ends of Interfaces.
	BalancerPorts []lab.Port

	VIP       Addrs // routed to the balancer
	OnLinkVIP Addrs // found by ARP and NDP
	SNAT      Addrs // on ServerNet

	// StateDir is where `fwd backend` records its changes to tunnel backends.
	StateDir string

	frontNet Subnet
}

// Build adds a site to a lab. Closing the lab removes it, also after an error.
func Build(l *lab.Lab, options Options) (*Site, error) {
	options.Backends, options.Queues = cmp.Or(options.Backends, 3), cmp.Or(options.Queues, 2)
	s := &Site{Options: options, Lab: l, frontNet: ServerNet}
	if s.TwoArmed {
		s.frontNet = FrontNet
	}
	s.VIP, s.OnLinkVIP, s.SNAT = VIPNet.Host(routedVIPNumber), s.frontNet.Host(onLinkVIPNumber), ServerNet.Host(snatNumber)

	for _, step := range []func() error{s.addSwitches, s.addRouter, s.addClient, s.addBalancer, s.addGateway} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	for range options.Backends {
		if _, err := s.AddBackend(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Site) addSwitches() (err error) {
	s.Servers, err = s.Lab.AddSwitch("servers")
	s.Front = s.Servers
	if err == nil && s.TwoArmed {
		s.Front, err = s.Lab.AddSwitch("front")
	}
	return err
}

func (s *Site) addRouter() (err error) {
	s.Router, err = s.AddNode("router", s.Front, s.frontNet, RouterNumber)
	if err != nil {
		return err
	}
	balancer := s.frontNet.Host(BalancerNumber)
	err = errors.Join(s.Router.EnableForwarding(), s.Router.Route(VIPNet, balancer))
	switch {
	case err != nil || !s.TwoArmed:
		return err
	case s.Mode.Direct():
		_, err = s.attach(s.Router.Host, SecondLink, s.Servers, ServerNet, RouterNumber)
		return err
	default:
		return s.Router.Route(ServerNet, balancer)
	}
}

func (s *Site) addClient() error {
	host, err := s.Lab.AddHost("client")
	if err != nil {
		return err
	}
	s.Client = Node{Host: host, Addrs: ClientNet.Host(clientNumber), Port: lab.Port{Host: s.Router.Host, Name: ClientLink}}
	return cmp.Or(
		lab.Connect(host, FirstLink, s.Router.Host, ClientLink, s.Queues),
		assign(host, FirstLink, ClientNet, clientNumber),
		assign(s.Router.Host, ClientLink, ClientNet, RouterNumber),
		s.Client.Route(AnyNet, ClientNet.Host(RouterNumber)))
}

func (s *Site) addBalancer() (err error) {
	s.Balancer, s.BalancerPorts, err = s.wireBalancer("balancer", BalancerNumber)
	return err
}

func (s *Site) wireBalancer(name string, number byte) (node Node, ports []lab.Port, err error) {
	node, err = s.AddNode(name, s.Front, s.frontNet, number)
	if err != nil {
		return node, nil, err
	}
	ports = []lab.Port{node.Port}
	if s.TwoArmed {
		port, err := s.attach(node.Host, SecondLink, s.Servers, ServerNet, number)
		if err != nil {
			return node, nil, err
		}
		ports = append(ports, port)
	}
	if s.Offload {
		for _, port := range ports {
			err = errors.Join(err, port.AcceptXDPFrames(true))
		}
	}
	if s.Mode == NAT { // it is the backends' router
		err = errors.Join(err, node.EnableForwarding())
	}
	return node, ports, errors.Join(err, node.Route(AnyNet, s.Router.Addrs))
}

// AddBackend adds the next backend, wired for the site's mode and running.
func (s *Site) AddBackend() (*Backend, error) {
	number := firstBackendNumber + len(s.Backends)
	if number >= onLinkVIPNumber {
		return nil, fmt.Errorf("a site has room for %d backends", onLinkVIPNumber-firstBackendNumber)
	}
	segment, subnet := s.Servers, ServerNet
	if s.Mode.Tunnel() {
		segment, subnet = s.Far, FarNet
	}
	node, err := s.AddNode(fmt.Sprintf("backend-%d", len(s.Backends)+1), segment, subnet, byte(number))
	if err != nil {
		return nil, err
	}
	switch s.Mode {
	case NAT:
		err = node.Route(AnyNet, ServerNet.Host(BalancerNumber))
	case DSR:
		err = errors.Join(node.Route(AnyNet, ServerNet.Host(RouterNumber)), node.AddLoopbackVIP(s.VIP), node.AddLoopbackVIP(s.OnLinkVIP))
	case IPIP, GRE, GUE:
		err = errors.Join(node.Route(AnyNet, FarNet.Host(RouterNumber)), s.addTunnelEndpoint(node, s.VIP, s.OnLinkVIP))
	}
	if err != nil {
		return nil, err
	}
	b := &Backend{Node: node, Server: backend.NewServer(node.Host)}
	s.Backends = append(s.Backends, b)
	s.Lab.OnClose(func() error { b.Server.Kill(); return nil })
	return b, b.Server.Start()
}

// Backend returns the backend of a name, or nil.
func (s *Site) Backend(name string) *Backend {
	for _, b := range s.Backends {
		if b.Name == name {
			return b
		}
	}
	return nil
}

// AddNode adds a host to a switch, with the nth addresses of a subnet.
func (s *Site) AddNode(name string, to *lab.Switch, subnet Subnet, n byte) (Node, error) {
	host, err := s.Lab.AddHost(name)
	if err != nil {
		return Node{}, err
	}
	port, err := s.attach(host, FirstLink, to, subnet, n)
	return Node{Host: host, Addrs: subnet.Host(n), Port: port}, err
}

func (s *Site) attach(host *lab.Host, link string, to *lab.Switch, subnet Subnet, n byte) (lab.Port, error) {
	port, err := to.Attach(host, link, s.Queues)
	return port, cmp.Or(err, assign(host, link, subnet, n))
}

func assign(host *lab.Host, link string, subnet Subnet, n byte) error {
	addrs := subnet.Host(n)
	return host.AddAddress(link, netip.PrefixFrom(addrs[IPv4], subnet[IPv4].Bits()), netip.PrefixFrom(addrs[IPv6], subnet[IPv6].Bits()))
}

// Route adds or replaces a route in both families.
func (n Node) Route(to Subnet, via Addrs) error {
	return errors.Join(n.SetRoute(to[IPv4], via[IPv4]), n.SetRoute(to[IPv6], via[IPv6]))
}

// Blackhole has the node drop all that is for a subnet.
func (n Node) Blackhole(to Subnet) error {
	return n.Do(func() (err error) {
		for _, prefix := range to {
			err = errors.Join(err, netlink.RouteReplace(&netlink.Route{Dst: lab.IPNet(prefix), Type: unix.RTN_BLACKHOLE}))
		}
		return err
	})
}

// AddLoopbackVIP prepares a DSR backend: it accepts the VIP but never claims it by
// ARP. IPv6 needs no such care, as an address on loopback answers no NDP.
func (n Node) AddLoopbackVIP(vip Addrs) error {
	prefixes := vip.HostPrefixes()
	return errors.Join(n.Sysctl("net.ipv4.conf.all.arp_ignore=1", "net.ipv4.conf.all.arp_announce=2"), n.AddAddress("lo", prefixes[:]...))
}
