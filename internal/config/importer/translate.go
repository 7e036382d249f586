package importer

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// service is a virtual service in fwd's terms. It has a pool of its own.
type service struct {
	at         config.Position
	name       string
	listeners  []*listener
	forwarding forwardingMode
	onePacket  bool
	poolKeys   []string // as YAML
	health     *check
	backends   []*backend
	dropped    bool
}

type forwardingMode struct {
	mode    config.Mode
	guePort int
}

type backend struct {
	realServer
	address                 netip.AddrPort // port 0: the service's
	weight, limit, priority int
	unchecked               bool
	dropped                 bool
}

func (s *service) listens(matches func(*listener) bool) bool {
	return slices.ContainsFunc(s.listeners, matches)
}

// onlyPort returns the port of all the service's listeners, or 0 if they have several.
func (s *service) onlyPort() uint16 {
	port := s.listeners[0].first
	if s.listens(func(l *listener) bool { return l.first != port || l.last != port }) {
		return 0
	}
	return port
}

func (im *importer) service(v *virtualService) *service {
	s := &service{at: v.at, forwarding: mostCommonMode(v.servers)}
	for _, address := range v.addresses {
		found, cause := im.listeners(address)
		s.listeners = append(s.listeners, found...)
		if found == nil && len(v.addresses) == 1 {
			im.note(v.at, "the service is left out: %s", cause)
			return nil
		} else if found == nil {
			im.note(address.at, "the address is left out: %s", cause)
		}
	}
	if s.listeners == nil {
		im.note(v.at, noAddress)
		return nil
	}
	s.name = im.name(v, s.listeners[0])
	for _, server := range v.servers {
		if b := im.backend(s, server, v.has("persistent")); b != nil {
			s.backends = append(s.backends, b)
		}
	}
	im.setPolicy(s, v.rule)
	im.setPersistence(s, v.rule)
	im.setHealth(s)
	s.onePacket = v.has("ops") && s.listens(isUDP)
	if s.onePacket {
		im.note(v.at, "one-packet scheduling has no equivalent: a client's datagrams stay with one backend until idle_timeout")
	}
	if s.listens(func(l *listener) bool { return !isUDP(l) && !l.marked && l.first == 21 }) {
		im.note(v.at, "IPVS also takes the data connections of FTP, and fwd does not: add the servers' passive ports to listen, with persistence")
	}
	if len(v.addresses) > 1 && (v.has("persistent") || slices.ContainsFunc(s.backends, func(b *backend) bool { return b.limit > 0 })) {
		im.note(v.at, "the group's addresses share one pool, so persistence and max_connections hold for all of them together, and not for each")
	}
	if s.forwarding.mode == config.ModeNAT {
		im.note(im.whole, "in nat, fwd also ejects a backend that refuses or ignores clients, which IPVS never does; `passive: false` in a pool turns that off")
	}
	return s
}

func isUDP(l *listener) bool { return l.protocol == "udp" }

var notInName = regexp.MustCompile(`[^A-Za-z0-9_.-]`)

func (im *importer) name(v *virtualService, first *listener) string {
	name := fmt.Sprintf("%s-%s-%d", first.protocol, first.addr, first.first)
	if v.group != "" {
		name = first.protocol + "-" + v.group
	} else if first.marked {
		name = "fwmark-" + v.addresses[0].value
	}
	name = notInName.ReplaceAllString(name, "_")
	name = name[:min(len(name), 50)] // leaves room for the suffixes
	for stem := name; im.names[name] > 0; {
		im.names[stem]++
		name = fmt.Sprintf("%s-%d", stem, im.names[stem])
	}
	im.names[name]++
	return name
}

func modeOf(server rule) forwardingMode {
	switch {
	case server.has("masquerading"):
		return forwardingMode{mode: config.ModeNAT}
	case !server.has("ipip"):
		return forwardingMode{mode: config.ModeDSR}
	}
	switch server.options["tun-type"] {
	case "gue":
		return forwardingMode{config.ModeGUE, server.number("tun-port", 0)}
	case "gre":
		return forwardingMode{mode: config.ModeGRE}
	case "", "ipip":
		return forwardingMode{mode: config.ModeIPIP}
	}
	return forwardingMode{}
}

func mostCommonMode(servers []realServer) (mostCommon forwardingMode) {
	counts := map[forwardingMode]int{}
	for _, server := range servers {
		if mode := modeOf(server.rule); mode.mode != "" && !server.sorry {
			counts[mode]++
			if counts[mode] > counts[mostCommon] {
				mostCommon = mode
			}
		}
	}
	return mostCommon
}

func (im *importer) backend(s *service, server realServer, persistent bool) *backend {
	address, ok := endpoint(s.listeners[0].protocol, server.options["real-server"])
	switch mode := modeOf(server.rule); {
	case !ok:
		im.note(server.at, "the server is left out: %s", notAnEndpoint(server.options["real-server"]))
		return nil
	case mode.mode == "":
		im.note(server.at, "the server is left out: tunnel type %s has no equivalent", quote(server.options["tun-type"]))
		return nil
	case mode != s.forwarding:
		im.note(server.at, "the server is left out: a service has one mode and tunnel port, and this one's are those of its other %s servers", s.forwarding.mode)
		return nil
	}
	// IPVS rewrites the port only in NAT mode, and not for a persistent service that has no port of its own.
	keepsPort := func(l *listener) bool {
		return s.forwarding.mode != config.ModeNAT || l.first == 0 || l.marked && persistent
	}
	if address.Port() == s.onlyPort() || !s.listens(func(l *listener) bool { return !keepsPort(l) }) {
		address = netip.AddrPortFrom(address.Addr(), 0)
	} else if address.Port() != 0 && s.listens(keepsPort) {
		im.note(server.at, "the server's port also applies to the group's addresses without a port, where IPVS keeps the client's")
	}
	b := &backend{realServer: server, address: address, weight: server.number("weight", 1), limit: server.number("u-threshold", 0)}
	if b.limit > 0 {
		im.note(s.at, "max_connections counts only open flows, where an upper threshold also counts closed ones, and has no lower threshold: a backend gets flows as soon as it is below it")
	}
	if server.has("tun-csum") || server.has("tun-remcsum") {
		im.note(server.at, "the tunnel's checksum option has no equivalent: the packets go without it")
	}
	return b
}

func (im *importer) setPolicy(s *service, r rule) {
	scheduler, policy, exact := cmp.Or(r.options["scheduler"], "wlc"), balance.PolicyMaglev, true
	hashes := scheduler == "sh" || scheduler == "mh"
	switch scheduler {
	case "rr", "wrr":
		policy = balance.PolicyRoundRobin
	case "lc", "wlc":
		policy = balance.PolicyLeastConn
	case "sed", "nq", "ovf":
		policy, exact = balance.PolicyLeastConn, false
	case "sh", "mh":
		policy = balance.PolicySourceHash
	case "twos":
		policy = balance.PolicyTwoChoices
	case "fo":
		im.setPriorities(s)
	default:
		exact = false
	}
	fallsBack := false
	for flag := range strings.SplitSeq(r.options["sched-flags"], ",") {
		switch {
		case hashes && (flag == scheduler+"-port" || flag == "flag-2"):
			policy = balance.PolicyMaglev
		case hashes && (flag == scheduler+"-fallback" || flag == "flag-1"):
			fallsBack = true
		case flag != "":
			im.note(r.at, "scheduler flag %s has no equivalent", quote(flag))
		}
	}
	s.poolKeys = append(s.poolKeys, fmt.Sprint("policy: ", policy))
	im.setWeights(s, scheduler == "rr" || scheduler == "lc" || scheduler == "fo")
	if !exact {
		im.note(r.at, "scheduler %s has no equivalent: policy %s takes its place", quote(scheduler), policy)
	}
	if hashes {
		im.note(r.at, "fwd's hash is not that of %s, so clients change their backend once", scheduler)
	}
	if hashes && !fallsBack {
		im.note(r.at, "fwd acts as with %s-fallback: the clients of a backend that is full or has weight 0 go to another", scheduler)
	}
}

// setWeights fits the weights to fwd's range. With ignored, all but 0 are alike.
func (im *importer) setWeights(s *service, ignored bool) {
	heaviest := 0
	for _, b := range s.backends {
		heaviest = max(heaviest, b.weight)
	}
	for _, b := range s.backends {
		if ignored {
			b.weight = min(b.weight, 1)
		} else if heaviest > config.MaxWeight && b.weight > 0 {
			b.weight = max(b.weight*config.MaxWeight/heaviest, 1)
			im.note(s.at, "the weights are scaled down to at most %d", config.MaxWeight)
		}
	}
}

// setPriorities follows the scheduler fo, which uses only the heaviest server, and of equals the one added last.
func (im *importer) setPriorities(s *service) {
	ranked := slices.Clone(s.backends)
	slices.Reverse(ranked)
	slices.SortStableFunc(ranked, func(a, b *backend) int { return b.weight - a.weight })
	if i := slices.IndexFunc(ranked, func(b *backend) bool { return b.sorry }); i >= 0 {
		sorry := ranked[i]
		ranked = append(slices.Delete(ranked, i, i+1), sorry)
	}
	for i, b := range ranked {
		b.priority = i
		if i > 0 && b.weight > 0 && b.weight == ranked[i-1].weight && !b.sorry {
			im.note(s.at, "of servers with equal weights, fo uses the one that was added last; here the one that is listed last has the better priority")
		}
		if b.limit > 0 {
			im.note(b.at, "at max_connections fwd refuses further clients, where fo sends them to the next server")
		}
	}
}

// defaultPersistence is the seconds that ipvsadm and keepalived set if none are given.
const defaultPersistence = 360

func (im *importer) setPersistence(s *service, r rule) {
	if r.has("pe") {
		im.note(r.at, "persistence engine %s has no equivalent: clients are told apart by address", quote(r.options["pe"]))
	}
	if !r.has("persistent") {
		return
	}
	ttl, longest := r.number("persistent", defaultPersistence), int(config.MaxTimeout.Seconds())
	if ttl > longest {
		im.note(r.at, "persistence lasts at most %d seconds", longest)
	}
	keys, mask := fmt.Sprintf("ttl: %ds", min(max(ttl, 1), longest)), r.options["netmask"]
	prefix := func(key string, bits, ones int) {
		if !s.listens(func(l *listener) bool { return l.addr.BitLen() == bits }) {
			return
		}
		if ones < 1 || ones > bits {
			ones = bits
			if mask != "" {
				im.note(r.at, "netmask %s gives no %s: each client address persists alone", quote(mask), key)
			}
		}
		keys += fmt.Sprintf(", %s: %d", key, ones)
	}
	ones, _ := net.IPMask(net.ParseIP(mask).To4()).Size()
	prefix("ipv4_prefix", 32, ones)
	ones, _ = strconv.Atoi(mask)
	prefix("ipv6_prefix", 128, ones)
	s.poolKeys = append(s.poolKeys, "persistence: {"+keys+"}")
	im.note(im.whole, "a pool remembers at most persistence.max_entries clients, where IPVS has no limit: raise it for more than some tens of thousands")
}
