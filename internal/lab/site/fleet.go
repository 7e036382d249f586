package site

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"example.com/fwd/internal/lab"
)

// Fleet is a site with several balancers, side by side on the same switches.
//
//	client ------- router ------+------------+------------+-----------+-- ServerNet
//	              (ECMP)  .1    | .2         | .4         | .5 ...    | .11 ...
//	                          node-1       node-2       node-3    backend-1
//
// The first member runs on the site's Balancer host.
type Fleet struct {
	*Site
	Members []*Member

	binary string
}

// Member is one balancer of a fleet.
type Member struct {
	Node             // as seen from the router
	Fwd   *Fwd       // not started
	Ports []lab.Port // the switches' ends of its interfaces
	SNAT  Addrs      // its own, on ServerNet
}

// BuildFleet adds a fleet to a lab. The router sends the VIPs to the first
// member.
func BuildFleet(l *lab.Lab, options Options, members int, binary string) (*Fleet, error) {
	options.fleet = true
	s, err := Build(l, options)
	if err != nil {
		return nil, err
	}
	// Policy 1 would reuse the sender's own hash across a veth, and that hash
	// changes with each TCP timeout. Policy 3 hashes the 5-tuple, as a real router
	// does.
	err = s.Router.Sysctl(
		"net.ipv4.fib_multipath_hash_fields=0x37", "net.ipv4.fib_multipath_hash_policy=3",
		"net.ipv6.fib_multipath_hash_fields=0x37", "net.ipv6.fib_multipath_hash_policy=3")
	f := &Fleet{Site: s, binary: binary}
	for err == nil && len(f.Members) < members {
		err = f.addMember()
	}
	return f, err
}

// addMember wires the next balancer as the first is wired.
func (f *Fleet) addMember() (err error) {
	index := len(f.Members)
	m := &Member{Node: f.Balancer, Ports: f.BalancerPorts, SNAT: ServerNet.Host(byte(snatNumber + index))}
	if index > 0 {
		number := GatewayNumber + index
		if number >= firstBackendNumber {
			return fmt.Errorf("a fleet has room for %d members", index)
		}
		m.Node, m.Ports, err = f.wireBalancer(fmt.Sprintf("node-%d", index+1), byte(number))
		if err == nil && f.Mode.Tunnel() {
			err = m.Route(FarNet, f.Gateway.Addrs)
		}
		if err != nil {
			return err
		}
	}
	f.Members = append(f.Members, m)
	m.Fwd, err = NewFwd(f.Lab, m.Host, f.binary)
	return err
}

// MemberConfig is Config with the member's own SNAT addresses, and without the
// on-link VIP, which only one host can answer for.
func (f *Fleet) MemberConfig(m *Member, families ...Family) Config {
	config := f.Config(families...)
	for _, service := range config.Services {
		service["listen"] = slices.DeleteFunc(service["listen"].([]string), func(listen string) bool {
			return !slices.Contains(f.VIP[:], netip.MustParseAddrPort(listen).Addr())
		})
	}
	if f.Mode == FullNAT {
		config.Dataplane["snat"] = m.SNAT.Strings(families...)
	}
	return config
}

// MemberAddrs lists the addresses of some members in one family.
func MemberAddrs(members []*Member, family Family) (addrs []netip.Addr) {
	for _, m := range members {
		addrs = append(addrs, m.Addrs[family])
	}
	return addrs
}

// Crash ends a member as a power cut would. Its cables are pulled first, so that
// its kernel cannot reset any connection.
func (m *Member) Crash() (err error) {
	for _, port := range m.Ports {
		err = errors.Join(err, port.Host.SetDown(port.Name))
	}
	if m.Fwd.Process != nil {
		err = errors.Join(err, m.Fwd.Kill())
		m.Fwd.Process = nil
	}
	return err
}

// Plug puts back the cables that Crash pulled.
func (m *Member) Plug() (err error) {
	for _, port := range m.Ports {
		err = errors.Join(err, port.Host.SetUp(port.Name))
	}
	return err
}
