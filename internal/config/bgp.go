package config

import (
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
}

// BGPPeer is one router. An address that is not given is invalid.
type BGPPeer struct {
	Address            netip.Addr
	ASN                uint32
	Source             netip.Addr
	NextHop4, NextHop6 netip.Addr `diff:"next_hop"`
	Multihop           int        // the TTL; 0: the router is on the link
	Password           string     `diff:",hide"`
	BFD                BFD        // the peer's own, or else that of the section
}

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
	{Name: "address", Type: textType, Help: "The router's address.",
		Required: "add the router's IP address"},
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

func (d *decoder) bgp(f field) *BGP {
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
		if peer.Address.IsValid() && slices.ContainsFunc(b.Peers, func(p BGPPeer) bool { return p.Address == peer.Address }) {
			d.addf(item.line, "peer %s is listed twice; remove one", peer.Address)
		}
		if peer.ASN != 0 && peer.ASN == b.ASN && b.Prepend > 0 {
			d.addf(item.line, "peer %s is in this node's AS and would take prepend for a loop; use med instead", peer.Address)
		}
		if peer.ASN != 0 && peer.ASN == b.ASN && peer.Multihop > 0 {
			d.addf(item.line, "peer %s is in this node's AS and is reached at any distance; remove multihop", peer.Address)
		}
		b.Peers = append(b.Peers, peer)
	}
	return b
}

func (d *decoder) bgpPeer(f field, sharedBFD BFD) BGPPeer {
	s := f.section()
	peer := BGPPeer{
		Address:  plainAddress(s.require("address")),
		ASN:      asNumber(s.require("asn")),
		Source:   plainAddress(s.get("source")),
		Multihop: s.get("multihop").integer(),
		Password: d.bgpPassword(s),
		BFD:      sharedBFD,
	}
	if own := s.get("bfd"); own.isSet() {
		peer.BFD = bfd(own)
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
