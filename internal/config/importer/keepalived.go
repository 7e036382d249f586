package importer

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

// keepalived turns the statements of a keepalived.conf into the rules that it would give IPVS.
type keepalived struct {
	*importer
	ssl       *statement
	groups    map[string]*statement
	addresses int
}

func (im *importer) readKeepalived(source config.Source) ([]*virtualService, error) {
	x := expander{
		importer: im, tree: &treeBuilder{open: []*statement{{}}},
		parameters: map[string]string{"_INSTANCE": im.ConfigID, "_HASH": "#", "_BANG": "!"},
	}
	if err := x.file(source); err != nil {
		return nil, err
	}
	root, err := x.tree.finish()
	if err != nil {
		return nil, err
	}
	k := keepalived{importer: im, ssl: root.get("SSL"), groups: map[string]*statement{}}
	for _, group := range slices.Backward(root.block) { // of two with one name, the first counts
		if group.keyword == "virtual_server_group" {
			k.groups[group.arg(0)] = group
		}
	}
	var virtuals []*virtualService
	for _, s := range root.all("virtual_server") {
		virtuals = append(virtuals, k.virtualServer(s))
		if k.addresses > config.MaxListeners {
			return nil, errorAt(s.at, "with this service there are more than %d addresses, which is fwd's limit; shorten the ranges, or import the file in parts", config.MaxListeners)
		}
	}
	for _, globals := range root.all("global_defs") {
		k.globals(globals)
	}
	k.ssl.all("ca") // keepalived loads it, but verifies nothing
	k.noteUnread(root)
	return virtuals, nil
}

// remarks say more about a keyword that is left out than that it has no equivalent.
var remarks = map[string]string{
	"vrrp_instance":        "fwd has no VRRP, and holds the listen addresses itself; for a pair of nodes, keep this block in keepalived and set dataplane.manage_addresses: false",
	"virtual_server_group": "no virtual_server uses it",
	"lvs_sync_daemon":      "the key fleet shares flows between nodes",
	"notify_up":            noScripts, "notify_down": noScripts, "quorum_up": noScripts, "quorum_down": noScripts, "omega": noScripts,
	"smtp_alert":           "fwd sends no mail, but has metrics and alerts",
	"ha_suspend":           "fwd checks backends on a standby node too",
	"warmup":               "the first checks run at once",
	"hysteresis":           "fwd has no quorum",
	"sorry_server_inhibit": "a backup that is no longer needed keeps its connections until drain_timeout",
	"digest":               "the page's content is not compared; set expect_body to some of its text",
	"bindto":               ownAddress, "bind_if": ownAddress, "bind_port": ownAddress, "fwmark": ownAddress,
	"helo_name": "the check sends no HELO",
	"password":  "fwd reads only a key that is not encrypted",
}

const (
	noScripts  = "fwd runs no scripts"
	ownAddress = "checks go from the host's own address, by its routes"
)

// noteUnread names each statement that nothing has asked for. It never shows arguments, which may be passwords.
func (k *keepalived) noteUnread(parent *statement) {
	for _, s := range parent.block {
		switch {
		case s.read:
			k.noteUnread(s)
		case strings.HasPrefix(s.keyword, "vrrp_"):
			k.note(s.at, "%s is left out: %s", quote(s.keyword), cmp.Or(remarks[s.keyword], "fwd has no VRRP"))
		default:
			k.note(s.at, "%s is left out: %s", quote(s.keyword), cmp.Or(remarks[s.keyword], "it has no equivalent, or no effect where it stands"))
		}
	}
}

func (k *keepalived) ignore(s *statement) {
	k.note(s.at, "%s is left out, as by keepalived: %s is not a value for it", s.keyword, quote(s.rest))
}

// integer reads the first argument. ok is false if s is not given, or invalid.
func (k *keepalived) integer(s *statement, least, most int) (n int, ok bool) {
	if s == nil {
		return 0, false
	}
	n, err := strconv.Atoi(s.arg(0))
	if err != nil || n < least || n > most {
		k.ignore(s)
		return 0, false
	}
	return n, true
}

// setNumber gives a rule's option the value of s, if that is valid.
func (k *keepalived) setNumber(r rule, option string, s *statement, least int) {
	if n, ok := k.integer(s, least, math.MaxInt32); ok {
		r.options[option] = strconv.Itoa(n)
	}
}

func (k *keepalived) globals(globals *statement) {
	for _, s := range globals.all("lvs_timeouts") {
		for i := 0; i < len(s.args); i += 2 {
			timeout := map[string]*int{"tcp": &k.timeouts.established, "tcpfin": &k.timeouts.closing, "udp": &k.timeouts.udp}[s.arg(i)]
			if n, err := strconv.Atoi(s.arg(i + 1)); timeout == nil || err != nil || n < 0 {
				k.ignore(s)
			} else if n > 0 {
				*timeout = min(n, int(config.MaxTimeout.Seconds()))
			}
		}
	}
	unread := len(globals.block)
	globals.block = slices.DeleteFunc(globals.block, func(s *statement) bool { return s.keyword != "lvs_timeouts" && s.keyword != "lvs_sync_daemon" })
	if len(globals.block) < unread {
		k.note(globals.at, "global_defs is left out, but for lvs_timeouts: it is about keepalived itself")
	}
}

var schedulers = strings.Fields("rr wrr lc wlc lblc sh mh dh fo ovf lblcr sed nq twos")

func (k *keepalived) virtualServer(s *statement) *virtualService {
	v := &virtualService{rule: rule{s.at, map[string]string{}}}
	if scheduler := s.get("lvs_sched", "lb_algo"); slices.Contains(schedulers, scheduler.arg(0)) {
		v.options["scheduler"] = scheduler.arg(0)
	} else if scheduler != nil {
		k.ignore(scheduler)
	}
	for _, flag := range s.all("flag-1", "flag-2", "flag-3", "sh-port", "sh-fallback", "mh-port", "mh-fallback") {
		v.options["sched-flags"] += flag.keyword + ","
	}
	for keyword, option := range map[string]string{"ops": "ops", "persistence_engine": "pe", "persistence_granularity": "netmask"} {
		if given := s.get(keyword); given != nil {
			v.options[option] = given.arg(0)
		}
	}

	// Each server would search the block anew, so the defaults are set apart.
	servers := s.all("real_server")
	defaults := &statement{block: slices.DeleteFunc(slices.Clone(s.block), func(s *statement) bool { return s.keyword == "real_server" })}
	for _, server := range servers {
		v.servers = append(v.servers, k.realServer(server, defaults))
	}
	sorry := s.get("sorry_server")
	if sorry != nil {
		r := k.server(sorry, defaults.get("lvs_method", "lb_kind"), s.get("sorry_server_lvs_method"))
		v.servers = append(v.servers, realServer{rule: r, sorry: true})
	}
	quorum := s.get("quorum")
	if n, _ := k.integer(quorum, 1, math.MaxInt32); n > 1 && sorry != nil {
		k.note(quorum.at, "quorum has no equivalent: the sorry server takes over only when no real server is left")
	} else if n > 1 {
		k.note(quorum.at, "quorum is left out: without a sorry server it only runs scripts")
	}

	k.setAddresses(v, s)
	timeout := s.get("persistence_timeout")
	allPorts := slices.ContainsFunc(v.addresses, func(a virtualAddress) bool { return strings.HasSuffix(a.value, ":0") })
	if timeout.arg(0) != "" {
		k.setNumber(v.rule, "persistent", timeout, 1)
	}
	if !v.has("persistent") && (timeout != nil && timeout.args == nil || v.has("netmask") || allPorts) {
		v.options["persistent"] = ""
	}
	if v.group != "" && v.has("netmask") {
		delete(v.options, "netmask")
		k.note(s.get("persistence_granularity").at, "persistence_granularity is left out: keepalived does not apply it to a group's addresses; to have it, set the prefix under persistence")
	}
	return v
}

func hostPort(host, port string) string { return net.JoinHostPort(host, cmp.Or(port, "0")) }

// server reads an address, and the last valid one of the forwarding methods.
func (k *keepalived) server(s *statement, methods ...*statement) rule {
	words := []string{"-m"}
	for _, method := range methods {
		given, valid := map[string]string{"NAT": "-m", "DR": "-g", "TUN": "-i"}[method.arg(0)]
		if method == nil {
			continue
		}
		spelt := []string{given}
		for _, arg := range method.args[min(1, len(method.args)):] {
			if slices.Contains([]string{"type", "port", "nocsum", "csum", "remcsum"}, arg) {
				arg = "--tun-" + arg
			}
			spelt = append(spelt, arg)
		}
		if _, err := parseRule(spelt); !valid || err != nil {
			k.ignore(method)
		} else {
			words = spelt
		}
	}
	options, _ := parseRule(words)
	options["real-server"] = hostPort(s.arg(0), s.arg(1))
	return rule{s.at, options}
}

func (k *keepalived) realServer(s, defaults *statement) realServer {
	r := k.server(s, defaults.get("lvs_method", "lb_kind"), s.get("lvs_method"))
	k.setNumber(r, "weight", defaults.get("weight"), 1)
	k.setNumber(r, "weight", s.get("weight"), 0)
	k.setNumber(r, "u-threshold", s.get("uthreshold"), 0)
	s.get("lthreshold") // the note about the upper one covers it
	levels := scope{s, defaults}
	return realServer{rule: r, check: k.checkOf(levels), inhibit: levels.get("inhibit_on_failure").isOn()}
}

func (k *keepalived) setAddresses(v *virtualService, s *statement) {
	entries := []*statement{{at: s.at, keyword: s.arg(0), args: s.args[min(1, len(s.args)):]}}
	if s.arg(0) == "group" {
		group := k.groups[s.arg(1)]
		if group == nil {
			k.note(s.at, "there is no virtual_server_group %s", quote(s.arg(1)))
			return
		}
		group.read, v.group, entries = true, s.arg(1), group.block
	}
	protocol, family := strings.ToLower(s.get("protocol").arg(0)), s.get("ip_family").arg(0)
	if family == "" && !slices.ContainsFunc(v.servers, func(r realServer) bool { return !strings.HasPrefix(r.options["real-server"], "[") }) {
		family = "inet6"
	}
	for _, entry := range entries {
		entry.read = true
		if entry.keyword == "fwmark" {
			k.addresses++
			if _, ok := k.integer(entry, 1, math.MaxUint32); ok {
				v.addresses = append(v.addresses, virtualAddress{entry.at, "fwmark", entry.arg(0), cmp.Or(entry.arg(1), family) == "inet6"})
			}
			continue
		}
		if !slices.Contains([]string{"tcp", "udp", "sctp"}, protocol) {
			protocol = "udp"
			k.note(s.at, "the service names no valid protocol, so it is UDP, as in keepalived 2")
		}
		hosts := addressRange(entry.keyword, config.MaxListeners-k.addresses)
		k.addresses += len(hosts)
		for _, host := range hosts {
			v.addresses = append(v.addresses, virtualAddress{at: entry.at, kind: protocol, value: hostPort(host, entry.arg(0))})
		}
	}
}

// addressRange spells out a prefix, FIRST-LAST, or FIRST-N where N ends the last address.
// It stops once it has more than limit. Other text is returned as it is.
func addressRange(text string, limit int) (hosts []string) {
	start, end, _ := strings.Cut(text, "-")
	first, _ := netip.ParseAddr(start)
	if !strings.ContainsAny(end, ".:") {
		end = start[:strings.LastIndexAny(start, ".:")+1] + end
	}
	last, _ := netip.ParseAddr(end)
	within := func(a netip.Addr) bool {
		return strings.Contains(text, "-") && a.BitLen() == last.BitLen() && !last.Less(a)
	}
	if prefix, err := netip.ParsePrefix(text); err == nil && prefix == prefix.Masked() {
		first, within = prefix.Addr(), prefix.Contains
	}
	for a := first; a.IsValid() && within(a) && len(hosts) <= limit; a = a.Next() {
		hosts = append(hosts, fmt.Sprint(a))
	}
	if hosts == nil {
		return []string{text}
	}
	return hosts
}
