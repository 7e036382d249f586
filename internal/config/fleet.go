package config

import (
	"cmp"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
)

// The fleet's port, and its limits.
const (
	defaultFleetPort = 7946
	fleetKeyLength   = 32
	maxFleetKeys     = 4
	maxPeers         = 256
)

// Fleet joins a node to others.
type Fleet struct {
	Listen netip.AddrPort
	Peers  []string // each a host and a port
	// Keys are all accepted, and the first is used.
	Keys                                     [][]byte `diff:"key"`
	ShareFlows, ShareHealth, ShareRateLimits bool
	CatchUpTimeout                           time.Duration
	// Digest is a hash of the pools and services that does not depend on the file's layout.
	Digest uint64 `diff:"-"`
}

var fleetKeys = keyList{
	{Name: "listen", Type: textType, Help: "This host's address for the other nodes. The port is 7946 unless given.",
		Required: "add the address at which the other nodes reach this one"},
	{Name: "peers", Type: listOf(textType), Help: "Addresses or DNS names of nodes.",
		Required: "list the nodes, or some of them"},
	{Name: "key", Type: textOrDigitsType, Help: "64 hexadecimal digits, the same on every node."},
	{Name: "key_file", Type: textType, Help: "A file that holds the key."},
	{Name: "share_flows", Type: boolType, Default: true, Help: "Keep copies of the peers' flows, and send them this node's."},
	{Name: "share_health", Type: boolType, Default: true, Help: "Decide each backend's health by a vote."},
	{Name: "share_rate_limits", Type: boolType, Default: false, Help: "Make each service-wide rate limit one for all nodes together."},
	{Name: "catch_up_timeout", Type: durationType(time.Second, time.Hour), Default: "30s", Help: "How long a starting node waits for its peers' flows."},
}

func (d *decoder) fleet(top section) *Fleet {
	s := top.get("fleet").section()
	if !s.isSet() {
		return nil
	}
	if !top.get("dataplane").isSet() {
		s.forbid("without a dataplane", "share_flows")
	}
	listen, _ := s.require("listen").endpoint("an address of this host, such as 10.0.0.2", false)
	port := cmp.Or(listen.port, defaultFleetPort)
	peer := func(f field) (string, bool) {
		e, ok := f.endpoint("a node's address or DNS name, such as 10.0.0.3", true)
		if e.addr.IsValid() && listen.addr.IsValid() && e.addr.Is4() != listen.addr.Is4() {
			f.invalid("is not of the family of fleet.listen", "join all nodes over "+familyOf(listen.addr).String())
		}
		return net.JoinHostPort(cmp.Or(e.host, e.addr.String()), strconv.Itoa(int(cmp.Or(e.port, port)))), ok
	}
	return &Fleet{
		Listen:          netip.AddrPortFrom(listen.addr, port),
		Peers:           distinct(s.require("peers").nonEmptyList("node"), maxPeers, peer),
		Keys:            d.fleetSecrets(s),
		ShareFlows:      s.get("share_flows").boolean(),
		ShareHealth:     s.get("share_health").boolean(),
		ShareRateLimits: s.get("share_rate_limits").boolean(),
		CatchUpTimeout:  s.get("catch_up_timeout").duration(),
	}
}

// withDigest returns a copy, since f may belong to the running configuration.
func (f *Fleet) withDigest(top section) *Fleet {
	if f == nil {
		return nil
	}
	next := *f
	next.Digest = digestOf(&node{kind: kindList, items: []*node{top.get("pools").node, top.get("services").node}})
	return &next
}

// FleetDigest is the fleet's Digest with the edits, which every node must have too.
func (cfg *Config) FleetDigest() uint64 {
	digest := cfg.Fleet.Digest
	for _, e := range cfg.Edits() {
		digest += xxhash.Sum64String(e.Pool + " " + e.Backend + " " + e.Effect())
	}
	return digest
}

func (d *decoder) fleetSecrets(s section) (keys [][]byte) {
	const remedy = "make a key with: openssl rand -hex 32"
	if !s.get("key_file").isSet() {
		s.requireHere("key", "add key_file, with the same content on every node; "+remedy)
	}
	text, from, ok := d.secret(s, "key")
	words := strings.Fields(text)
	for _, word := range words {
		if key, err := hexBytes(word); err == nil && len(key) == fleetKeyLength {
			keys = append(keys, key)
		}
	}
	if ok && (len(keys) == 0 || len(keys) > maxFleetKeys || len(keys) < len(words)) {
		d.addf(from.line, "%s does not hold 1 to %d keys of %d hexadecimal digits; %s", from.key, maxFleetKeys, 2*fleetKeyLength, remedy)
	}
	return keys
}

// digestOf hashes a value. Order does not count, except that of routes, and a single
// value equals a list of one.
func digestOf(n *node) (digest uint64) {
	if n == nil {
		return 0
	}
	for _, item := range n.items {
		digest += digestOf(item)
	}
	for _, e := range n.entries {
		digest += xxhash.Sum64String(e.key + " " + strconv.FormatUint(digestOf(e.value), 16))
		for i := 0; e.key == "routes" && i < len(e.value.items); i++ {
			digest += uint64(i) * digestOf(e.value.items[i]) // order matters: the first route that matches wins
		}
	}
	if n.kind == kindScalar {
		digest = xxhash.Sum64String(n.text)
	}
	return digest
}
