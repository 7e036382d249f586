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

var (
	bgpKeys     = []string{"asn", "router_id", "peers", "communities", "med", "prepend", "hold_time", "graceful_restart", "withdraw_wait"}
	bgpPeerKeys = []string{"address", "asn", "source", "next_hop", "multihop", "password", "password_file"}
)

// BGP says to whom the listen addresses are announced, and how.
type BGP struct {
	ASN          uint32
	RouterID     netip.Addr // invalid: derived from each session's own address
	Peers        []BGPPeer
	Communities  []Community
	MED          *uint32 // nil: none is sent
	Prepend      int
	HoldTime     time.Duration
	RestartTime  time.Duration // 0: no graceful restart
	WithdrawWait time.Duration
}

// BGPPeer is one router. An address that is not given is invalid.
type BGPPeer struct {
	Address            netip.Addr
	ASN                uint32
	Source             netip.Addr
	NextHop4, NextHop6 netip.Addr
	Multihop           int // the TTL; 0: the router is on the link
	Password           string
}

// Community is ASN:Value (RFC 1997) or, if large, ASN:Value:Extra (RFC 8092).
type Community struct {
	Large             bool
	ASN, Value, Extra uint32
}

var wellKnownCommunities = map[string]string{"no-export": "65535:65281", "no-advertise": "65535:65282"}

func (d *decoder) bgp(f field) *BGP {
	s := f.section(bgpKeys)
	if !s.given() {
		return nil
	}
	b := &BGP{
		ASN:          asNumber(s.require("asn", "add this node's AS number, such as 65001")),
		RouterID:     plainAddress(s.get("router_id")),
		Communities:  distinct(s.get("communities").list(), maxCommunities, community),
		Prepend:      s.get("prepend").integer(0, 0, maxPrepend),
		HoldTime:     wholeSeconds(s.get("hold_time"), 9*time.Second, 3*time.Second, time.Hour),
		RestartTime:  restartTime(s.get("graceful_restart")),
		WithdrawWait: s.get("withdraw_wait").duration(3*time.Second, 0, time.Minute),
	}
	if b.RouterID.Is6() {
		s.get("router_id").refuse("is an IPv6 address", "write an IPv4 address that no other node uses")
	}
	if med := s.get("med"); med.given() {
		b.MED = new(uint32(med.integer(0, 0, 1<<32-1)))
	}
	peers := s.require("peers", "list the routers, as in [{address: 10.0.0.1, asn: 65000}]").filledList("router")
	distinct(peers, maxBGPPeers, func(item field) (int, bool) {
		peer := d.bgpPeer(item)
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
		return 0, false
	})
	return b
}

func (d *decoder) bgpPeer(f field) BGPPeer {
	s := f.section(bgpPeerKeys)
	peer := BGPPeer{
		Address:  plainAddress(s.require("address", "add the router's IP address")),
		ASN:      asNumber(s.require("asn", "add the router's AS number")),
		Source:   plainAddress(s.get("source")),
		Multihop: s.get("multihop").integer(0, 2, 255),
		Password: d.bgpPassword(s),
	}
	if peer.Source.IsValid() && peer.Address.IsValid() && peer.Source.Is4() != peer.Address.Is4() {
		s.get("source").refuse("is not of the router's family", "write an "+familyOf(peer.Address).String()+" address of this host")
	}
	for _, item := range s.get("next_hop").filledList("address") {
		addr, hop := plainAddress(item), &peer.NextHop6
		if addr.Is4() {
			hop = &peer.NextHop4
		}
		if addr.IsValid() && hop.IsValid() {
			item.refuse("is the second of its family", "keep one IPv4 and one IPv6 address at most")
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
	n := f.integer(0, 1, 1<<32-2)
	if n == transition {
		f.refuse("only stands in for a 32-bit AS number", "write the real one")
	}
	return uint32(n)
}

func plainAddress(f field) netip.Addr {
	e, ok := f.endpoint("an IP address such as 10.0.0.1", false)
	if ok && e.port != 0 {
		f.refuse("has a port", "remove it")
	}
	return e.addr
}

func wholeSeconds(f field, fallback, least, most time.Duration) time.Duration {
	d := f.duration(fallback, least, most)
	if d%time.Second != 0 {
		f.refuse("has a fraction, and BGP counts in seconds", "round it")
	}
	return d
}

func restartTime(f field) time.Duration {
	if f.is(kindScalar) {
		switch strings.ToLower(strings.TrimSpace(f.node.text)) {
		case "false", "no", "off":
			return 0
		case "true", "yes", "on":
			f.node = nil
		}
	}
	return wholeSeconds(f, 9*time.Second, minRestartTime, maxRestartTime)
}

func community(f field) (c Community, ok bool) {
	const form = `"65000:100" with numbers up to 65535, a large one as "65000:1:2", no-export or no-advertise`
	text, ok := f.word(form)
	if !ok {
		return c, false
	}
	if numeric, known := wellKnownCommunities[strings.ToLower(text)]; known {
		text = numeric
	}
	parts, numbers, bits := strings.Split(text, ":"), []*uint32{&c.ASN, &c.Value, &c.Extra}, 16
	if c.Large = len(parts) == len(numbers); c.Large {
		bits = 32
	}
	ok = c.Large || len(parts) == 2
	for i := 0; ok && i < len(parts); i++ {
		n, err := strconv.ParseUint(parts[i], 10, bits)
		*numbers[i], ok = uint32(n), err == nil
	}
	if !ok {
		f.refuse("is not a community", "write "+form)
	}
	return c, ok
}
