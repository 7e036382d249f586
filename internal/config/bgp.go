package config

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxBGPPeers    = 16
	maxCommunities = 64
	maxPrepend     = 16
	maxBGPPassword = 80                 // TCP_MD5SIG_MAXKEYLEN
	maxRestartTime = 4095 * time.Second // RFC 4724 section 3 has 12 bits for it
	minRestartTime = 3 * time.Second    // less would not cover reconnecting
)

// BGP says to whom the listen addresses are announced, and how.
type BGP struct {
	ASN          uint32
	RouterID     netip.Addr // invalid: derived from each session's own address
	Peers        []BGPPeer
	Communities  []Community `diff:",hide"`
	MED          *uint32     // nil: none is sent
	Prepend      int
	HoldTime     time.Duration
	RestartTime  time.Duration `diff:"graceful_restart"` // 0: no graceful restart
	WithdrawWait time.Duration

	// ServiceCommunities has those of the services, by listen address.
	ServiceCommunities map[netip.Addr][]Community `diff:"-"`
}

// BGPPeer is one router. An address that is not given is invalid.
type BGPPeer struct {
	Address            netip.Addr // has a zone if it is link-local
	Interface          string     // set in place of Address for an unnumbered peer
	ASN                uint32
	Source             netip.Addr
	NextHop4, NextHop6 netip.Addr `diff:"next_hop"`
	Multihop           int        // the TTL; 0: the router is on the link
	Password           string     `diff:",hide"`
	BFD                BFD        // the peer's own, or else that of the section
}

// Name tells the peer from the others.
func (p BGPPeer) Name() string { return cmp.Or(p.Interface, p.Address.String()) }

// Link is the interface of an unnumbered or link-local peer, and empty for any other.
func (p BGPPeer) Link() string { return cmp.Or(p.Interface, p.Address.Zone()) }

// Community is ASN:Value (RFC 1997) or, if large, ASN:Value:Extra (RFC 8092).
type Community struct {
	Large             bool
	ASN, Value, Extra uint32
}

var bgpKeys = keyList{
	{Name: "asn", Type: asnType, Help: "This node's AS number.",
		Required: "add this node's AS number, such as 65001"},
	{Name: "router_id", Type: textType, Help: "An IPv4 address that no other node uses. The default is from the address that reaches the first peer."},
	{Name: "peers", Type: listOf(mappingOf(bgpPeerKeys).definedAs("bgp_peer")), Help: "The routers.",
		Required: "list the routers, as in [{address: 10.0.0.1, asn: 65000}]"},
	{Name: "communities", Type: listOf(textType), Help: `Such as "65000:100", "65000:1:2", no-export or no-advertise.`},
	{Name: "med", Type: integerType(0, 1<<32-1), Help: "The multi-exit discriminator. Routers prefer the lowest."},
	{Name: "prepend", Type: integerType(0, maxPrepend), Default: 0, Help: "Extra copies of asn in the path."},
	{Name: "hold_time", Type: durationType(3*time.Second, time.Hour), Default: "9s", Help: "How long a router waits for a silent node."},
	{Name: "bfd", Type: bfdType, Default: false, Help: "Let the routers notice a silent node within a second."},
	{Name: "graceful_restart", Type: durationType(minRestartTime, maxRestartTime), Default: "9s", Help: "How long a router keeps the routes of a process that has gone, or false."},
	{Name: "withdraw_wait", Type: durationType(0, time.Minute), Default: "3s", Help: "How long a stop goes on forwarding after the withdrawal."},
}

var bgpPeerKeys = keyList{
	{Name: "address", Type: textType, Help: "The router's address. A link-local one names its interface, as in fe80::1%eth0."},
	{Name: "interface", Type: textType, Help: "In place of address: the link at whose other end an unnumbered router is."},
	{Name: "asn", Type: asnType, Help: "The router's AS number.",
		Required: "add the router's AS number"},
	{Name: "source", Type: textType, Help: "The address to dial from."},
	{Name: "next_hop", Type: listOf(textType), Help: "One address, or one of each family. The default is the session's own."},
	{Name: "multihop", Type: integerType(2, 255), Help: "The TTL, for an external router that is not on the link."},
	{Name: "bfd", Type: bfdType, Help: "Replaces bgp.bfd for this router."},
	{Name: "password", Type: scalarType, Help: "The TCP MD5 key."},
	{Name: "password_file", Type: textType, Help: "A file that holds that key."},
}

var asnType = integerType(1, 1<<32-2)

var wellKnownCommunities = map[string]string{"no-export": "65535:65281", "no-advertise": "65535:65282"}

func (d *decoder) bgp(f field, interfaces []string) *BGP {
	s := f.section()
	if !s.isSet() {
		return nil
	}
	b := &BGP{
		ASN:          asNumber(s.require("asn")),
		RouterID:     plainAddress(s.get("router_id")),
		Communities:  distinct(s.get("communities").list(), maxCommunities, community),
		Prepend:      s.get("prepend").integer(),
		HoldTime:     wholeSeconds(s.get("hold_time")),
		RestartTime:  restartTime(s.get("graceful_restart")),
		WithdrawWait: s.get("withdraw_wait").duration(),
	}
	if b.RouterID.Is6() {
		s.get("router_id").invalid("is an IPv6 address", "write an IPv4 address that no other node uses")
	}
	if med := s.get("med"); med.isSet() {
		b.MED = new(uint32(med.integer()))
	}
	sharedBFD := bfd(s.get("bfd"))
	peers := s.require("peers").nonEmptyList("router")
	for _, item := range limited(peers, maxBGPPeers) {
		peer := d.bgpPeer(item, sharedBFD)
		if slices.ContainsFunc(b.Peers, peer.isSameRouter) {
			d.addf(item.line, "peer %s is listed twice; remove one", peer.Name())
		}
		if peer.ASN != 0 && peer.ASN == b.ASN && b.Prepend > 0 {
			d.addf(item.line, "peer %s is in this node's AS and would take prepend for a loop; use med instead", peer.Name())
		}
		if peer.ASN != 0 && peer.ASN == b.ASN && peer.Multihop > 0 {
			d.addf(item.line, "peer %s is in this node's AS and is reached at any distance; remove multihop", peer.Name())
		}
		if link := peer.Link(); link != "" && interfaces != nil && !slices.Contains(interfaces, link) && !item.get("next_hop").isSet() {
			d.addf(item.line, "peer %s would send traffic to %s, where fwd does not forward; add that to dataplane.interfaces", peer.Name(), link)
		}
		b.Peers = append(b.Peers, peer)
	}
	return b
}

// isSameRouter takes an unnumbered peer to be the only router on its link.
func (p BGPPeer) isSameRouter(other BGPPeer) bool {
	if p.Interface != "" || other.Interface != "" {
		return p.Link() == other.Link()
	}
	return p.Address.IsValid() && p.Address == other.Address
}

func (d *decoder) bgpPeer(f field, sharedBFD BFD) BGPPeer {
	s := f.section()
	peer := BGPPeer{
		Address:  routerAddress(s.get("address")),
		ASN:      asNumber(s.require("asn")),
		Multihop: s.get("multihop").integer(),
		Password: d.bgpPassword(s),
		BFD:      sharedBFD,
	}
	if own := s.get("bfd"); own.isSet() {
		peer.BFD = bfd(own)
	}
	if !s.atMostOne("address", "interface").isSet() {
		s.requireHere("address", "add the router's IP address, or for an unnumbered one its interface")
	}
	peer.Interface, _ = interfaceName(s.get("interface"))
	if source := s.get("source"); peer.Link() == "" {
		peer.Source = plainAddress(source)
	} else {
		peer.Source, peer.BFD.Multihop = linkLocalSource(source, peer.Link()), false
		s.forbid("on a router that is on the link", "multihop")
	}
	if peer.Source.IsValid() && peer.Address.IsValid() && peer.Source.Is4() != peer.Address.Is4() {
		s.get("source").invalid("is not of the router's family", "write an "+familyOf(peer.Address).String()+" address of this host")
	}
	for _, item := range s.get("next_hop").nonEmptyList("address") {
		addr, hop := plainAddress(item), &peer.NextHop6
		if addr.Is4() {
			hop = &peer.NextHop4
		}
		if addr.IsValid() && hop.IsValid() {
			item.invalid("is the second of its family", "keep one IPv4 and one IPv6 address at most")
		} else if addr.IsValid() {
			*hop = addr
		}
	}
	return peer
}

func (d *decoder) bgpPassword(s section) string {
	text, from, ok := d.secret(s, "password")
	if ok && (text == "" || len(text) > maxBGPPassword) {
		d.addf(from.line, "%s holds %d bytes; TCP MD5 takes 1 to %d, so choose another password", from.key, len(text), maxBGPPassword)
	}
	return text
}

func asNumber(f field) uint32 {
	const transition = 23456 // RFC 6793 section 9
	n := f.integer()
	if n == transition {
		f.invalid("only stands in for a 32-bit AS number", "write the real one")
	}
	return uint32(n)
}

func plainAddress(f field) netip.Addr {
	e, ok := f.endpoint("an IP address such as 10.0.0.1", false)
	if ok && e.port != 0 {
		f.invalid("has a port", "remove it")
	}
	return e.addr
}

var linkLocal6 = netip.MustParsePrefix("fe80::/10")

func routerAddress(f field) netip.Addr {
	addr, _ := netip.ParseAddr(f.peek())
	if !linkLocal6.Contains(addr.WithZone("")) {
		return plainAddress(f)
	}
	if addr.Zone() == "" || !isInterfaceName(addr.Zone()) {
		f.invalid("is link-local, and names no interface", "write it as fe80::1%eth0")
		return netip.Addr{}
	}
	return addr
}

// linkLocalSource drops the zone, which may be left out.
func linkLocalSource(f field, link string) netip.Addr {
	text, ok := f.scalar("a link-local address")
	addr, _ := netip.ParseAddr(strings.TrimSuffix(text, "%"+link))
	if ok && !linkLocal6.Contains(addr) {
		f.invalid("is not a link-local address on "+link, "write one such as fe80::2, or remove it")
		return netip.Addr{}
	}
	return addr
}

func wholeSeconds(f field) time.Duration {
	d := f.duration()
	if d%time.Second != 0 {
		f.invalid("has a fraction, and BGP counts in seconds", "round it")
	}
	return d
}

func restartTime(f field) time.Duration {
	switch on, isBool := booleans[f.peek()]; {
	case on:
		return f.defaultDuration()
	case isBool:
		return 0
	}
	return wholeSeconds(f)
}

func community(f field) (c Community, ok bool) {
	const form = `"65000:100" with numbers up to 65535, a large one as "65000:1:2", no-export or no-advertise`
	text, ok := f.scalar(form)
	if !ok {
		return c, false
	}
	if numeric, known := wellKnownCommunities[strings.ToLower(text)]; known {
		text = numeric
	}
	parts, numbers, bits := strings.Split(text, ":"), []*uint32{&c.ASN, &c.Value, &c.Extra}, 16
	c.Large = len(parts) == len(numbers)
	if c.Large {
		bits = 32
	}
	ok = c.Large || len(parts) == 2
	for i := 0; ok && i < len(parts); i++ {
		n, err := strconv.ParseUint(parts[i], 10, bits)
		*numbers[i], ok = uint32(n), err == nil
	}
	if !ok {
		f.invalid("is not a community", "write "+form)
	}
	return c, ok
}
