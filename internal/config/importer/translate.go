package importer

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/balance"
)

// service is a virtual service in fwd's terms. It has a pool of its own.
type service struct {
	line        int
	name        string
	listen      netip.AddrPort // port 0: all
	protocol    string
	forwarding  forwardingMode
	policy      balance.Policy
	persistence string // as YAML
	backends    []*backend
	dropped     bool
}

type forwardingMode struct {
	mode    config.Mode
	guePort int
}

type backend struct {
	line          int
	address       netip.AddrPort // port 0: the service's
	weight, limit int
	backup        bool
	dropped       bool
}

// endpoint reads an IP address with an optional port. The port may be a service name.
func endpoint(protocol, text string) (netip.AddrPort, bool) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.Trim(text, "[]"), "0"
	}
	addr, notAddr := netip.ParseAddr(host)
	number, notPort := net.LookupPort(protocol, port)
	return netip.AddrPortFrom(addr, uint16(number)), notAddr == nil && notPort == nil && addr.Zone() == ""
}

func (im *importer) service(v *virtualService) *service {
	switch v.kind {
	case "fwmark":
		im.note(v.line, "the service is left out: firewall marks have no equivalent; list the marked addresses and ports under one service's listen")
		return nil
	case "sctp":
		im.note(v.line, "the service is left out: SCTP has no equivalent")
		return nil
	}
	listen, ok := endpoint(v.kind, v.address)
	if !ok {
		im.note(v.line, "the service is left out: %+q is not an IP address and port; run `ipvsadm-save -n`", v.address)
		return nil
	}
	s := &service{line: v.line, listen: listen, protocol: v.kind, forwarding: mostCommonMode(v.servers)}
	s.name = fmt.Sprintf("%s-%s-%d", v.kind, strings.ReplaceAll(listen.Addr().String(), ":", "_"), listen.Port())
	for _, server := range v.servers {
		if b := im.backend(s, server); b != nil {
			s.backends = append(s.backends, b)
		}
	}
	im.setPolicy(s, v.rule)
	im.setPersistence(s, v.rule)
	if v.has("ops") {
		im.note(v.line, "one-packet scheduling has no equivalent: a client's datagrams stay with one backend until idle_timeout")
	}
	return s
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

func mostCommonMode(servers []rule) (mostCommon forwardingMode) {
	counts := map[forwardingMode]int{}
	for _, server := range servers {
		if mode := modeOf(server); mode.mode != "" {
			counts[mode]++
			if counts[mode] > counts[mostCommon] {
				mostCommon = mode
			}
		}
	}
	return mostCommon
}

func (im *importer) backend(s *service, server rule) *backend {
	address, ok := endpoint(s.protocol, server.options["real-server"])
	switch mode := modeOf(server); {
	case !ok:
		im.note(server.line, "the server is left out: %+q is not an IP address and port; run `ipvsadm-save -n`", server.options["real-server"])
		return nil
	case mode.mode == "":
		im.note(server.line, "the server is left out: tunnel type %+q has no equivalent", server.options["tun-type"])
		return nil
	case mode != s.forwarding:
		im.note(server.line, "the server is left out: a service has one mode and tunnel port, and this one's are those of its other %s servers", s.forwarding.mode)
		return nil
	}
	if s.forwarding.mode != config.ModeNAT || address.Port() == s.listen.Port() { // IPVS, like fwd, rewrites the port only in NAT mode
		address = netip.AddrPortFrom(address.Addr(), 0)
	}
	if server.number("l-threshold", 0) > 0 {
		im.note(server.line, "the lower threshold has no equivalent: a backend gets flows as soon as it is below max_connections")
	}
	if server.has("tun-csum") || server.has("tun-remcsum") {
		im.note(server.line, "the tunnel's checksum option has no equivalent: the packets go without it")
	}
	return &backend{line: server.line, address: address, weight: server.number("weight", 1), limit: server.number("u-threshold", 0)}
}

func (im *importer) setPolicy(s *service, r rule) {
	scheduler, maxWeight := cmp.Or(r.options["scheduler"], "wlc"), 0
	for _, b := range s.backends {
		maxWeight = max(maxWeight, b.weight)
	}
	exact := true
	switch scheduler {
	case "rr", "wrr":
		s.policy = balance.PolicyRoundRobin
	case "lc", "wlc":
		s.policy = balance.PolicyLeastConn
	case "sed", "nq", "ovf":
		s.policy, exact = balance.PolicyLeastConn, false
	case "sh", "mh":
		s.policy = balance.PolicySourceHash
	case "twos":
		s.policy = balance.PolicyTwoChoices
	default:
		s.policy, exact = balance.PolicyMaglev, false
	}
	for flag := range strings.SplitSeq(r.options["sched-flags"], ",") {
		switch hashes := scheduler == "sh" || scheduler == "mh"; {
		case hashes && (flag == scheduler+"-port" || flag == "flag-2"):
			s.policy = balance.PolicyMaglev
		case hashes && (flag == scheduler+"-fallback" || flag == "flag-1"), flag == "": // fwd always falls back
		default:
			im.note(r.line, "scheduler flag %+q has no equivalent", flag)
		}
	}
	for _, b := range s.backends {
		b.backup = scheduler == "fo" && b.weight > 0 && b.weight < maxWeight
		if scheduler == "rr" || scheduler == "lc" { // these ignore weights, except for 0
			b.weight = min(b.weight, 1)
		} else if maxWeight > config.MaxWeight && b.weight > 0 {
			b.weight = max(b.weight*config.MaxWeight/maxWeight, 1)
		}
	}
	switch {
	case scheduler == "fo":
		im.note(r.line, "scheduler \"fo\" has no equivalent: the heaviest servers share the traffic, and all others are backups")
	case !exact:
		im.note(r.line, "scheduler %+q has no equivalent: policy %s takes its place", scheduler, s.policy)
	case slices.Contains([]string{"sh", "mh"}, scheduler):
		im.note(r.line, "fwd's hash is not that of %s, so clients change their backend once", scheduler)
	}
}

func (im *importer) setPersistence(s *service, r rule) {
	if r.has("pe") {
		im.note(r.line, "persistence engine %+q has no equivalent: clients are told apart by address", r.options["pe"])
	}
	if !r.has("persistent") {
		return
	}
	key, bits := "ipv4_prefix", s.listen.Addr().BitLen()
	if s.listen.Addr().Is6() {
		key = "ipv6_prefix"
	}
	if mask, given := r.options["netmask"]; given {
		ones, err := strconv.Atoi(mask)
		if err != nil {
			ones, _ = net.IPMask(net.ParseIP(mask).To4()).Size()
		}
		if ones >= 1 && ones <= bits {
			bits = ones
		} else {
			im.note(r.line, "netmask %+q has no equivalent: each client address persists alone", mask)
		}
	}
	ttl, longest := r.number("persistent", 300), int(config.MaxTimeout.Seconds())
	if ttl > longest {
		im.note(r.line, "persistence lasts at most %d seconds", longest)
	}
	s.persistence = fmt.Sprintf("{ttl: %ds, %s: %d}", min(max(ttl, 1), longest), key, bits)
}
