package importer

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

const maxLine = 1024

// rule is a service or a server, as ipvsadm's options by their long names.
type rule struct {
	at      config.Position
	options map[string]string
}

func (r rule) has(option string) bool {
	_, given := r.options[option]
	return given
}

// number returns an option that its reader has checked.
func (r rule) number(option string, fallback int) int {
	if n, err := strconv.Atoi(r.options[option]); err == nil {
		return n
	}
	return fallback
}

// virtualService is a virtual service with its real servers, or a group that shares them.
type virtualService struct {
	rule
	group     string
	addresses []virtualAddress
	servers   []realServer
}

// virtualAddress is what one service of IPVS matches.
type virtualAddress struct {
	at    config.Position
	kind  string // tcp, udp, sctp or fwmark
	value string // ADDRESS:PORT, or the mark
	ipv6  bool   // the family of a mark
}

// realServer is a server's rule, and what keepalived adds to it.
type realServer struct {
	rule
	check   *check
	sorry   bool
	inhibit bool // a failure only sets its weight to 0
}

type argument int

const (
	none argument = iota
	word
	number
	optionalNumber
)

var knownOptions = map[string]argument{
	"add-service": none, "add-server": none,
	"tcp-service": word, "udp-service": word, "sctp-service": word, "fwmark-service": number, "ipv6": none,
	"scheduler": word, "sched-flags": word, "persistent": optionalNumber, "netmask": word, "pe": word, "ops": none,
	"real-server": word, "gatewaying": none, "ipip": none, "masquerading": none,
	"weight": number, "u-threshold": number, "l-threshold": number,
	"tun-type": word, "tun-port": number, "tun-nocsum": none, "tun-csum": none, "tun-remcsum": none,
}

var shortOptions = map[string]string{
	"-A": "add-service", "-a": "add-server", "-t": "tcp-service", "-u": "udp-service", "-f": "fwmark-service", "-6": "ipv6",
	"-s": "scheduler", "-b": "sched-flags", "-p": "persistent", "-M": "netmask", "-o": "ops",
	"-r": "real-server", "-g": "gatewaying", "-i": "ipip", "-m": "masquerading", "-w": "weight", "-x": "u-threshold", "-y": "l-threshold",
}

func parseRule(words []string) (map[string]string, error) {
	options := map[string]string{}
	for len(words) > 0 {
		written := words[0]
		name := cmp.Or(shortOptions[written], strings.TrimPrefix(written, "--"))
		takes, known := knownOptions[name]
		if !known || name == written {
			return nil, fmt.Errorf("%s is not an option that ipvsadm-save writes", quote(written))
		}
		words, options[name] = words[1:], ""
		follows := len(words) > 0 && !strings.HasPrefix(words[0], "-")
		if takes == none || takes == optionalNumber && !follows {
			continue
		}
		if !follows {
			return nil, fmt.Errorf("%s has no value", written)
		}
		if _, err := strconv.ParseUint(words[0], 10, 32); takes != word && err != nil {
			return nil, fmt.Errorf("%s needs a number, not %s", written, quote(words[0]))
		}
		words, options[name] = words[1:], words[0]
	}
	return options, nil
}

type ruleSet struct {
	virtuals []*virtualService
	byKey    map[virtualAddress]*virtualService
}

func (s *ruleSet) add(r rule) error {
	var key virtualAddress
	for _, kind := range []string{"tcp", "udp", "sctp", "fwmark"} {
		if r.has(kind + "-service") {
			key = virtualAddress{kind: kind, value: r.options[kind+"-service"], ipv6: r.has("ipv6") && kind == "fwmark"}
		}
	}
	switch known := s.byKey[key]; {
	case r.has("add-service") == r.has("add-server"):
		return errors.New("a rule needs either -A or -a")
	case key.kind == "":
		return errors.New("the rule names no service")
	case r.has("add-service") && known != nil:
		return fmt.Errorf("line %d has added this service already", known.at.Line)
	case r.has("add-service"):
		v := &virtualService{rule: r, addresses: []virtualAddress{key}}
		v.addresses[0].at = r.at
		s.virtuals, s.byKey[key] = append(s.virtuals, v), v
	case known == nil:
		return errors.New("no earlier -A has added this service")
	case !r.has("real-server"):
		return errors.New("-a needs a real server after -r")
	default:
		known.servers = append(known.servers, realServer{rule: r})
	}
	return nil
}

// readRules reads the output of ipvsadm-save.
func (im *importer) readRules(rules string) ([]*virtualService, error) {
	set, at := ruleSet{byKey: map[virtualAddress]*virtualService{}}, im.whole
	for text := range strings.Lines(rules) {
		at.Line++
		text, _, _ = strings.Cut(text, "#")
		text = strings.TrimSpace(text)
		if text == "" {
			continue
		}
		r, err := rule{at: at}, fmt.Errorf("the line is longer than %d bytes", maxLine)
		if len(text) <= maxLine {
			r.options, err = parseRule(strings.Fields(strings.TrimPrefix(text, "ipvsadm ")))
		}
		if err == nil {
			err = set.add(r)
		}
		if err != nil {
			return nil, errorAt(at, "%v; give the output of `ipvsadm-save -n`", err)
		}
	}
	return set.virtuals, nil
}
