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

// rule is one line: its options by their long names.
type rule struct {
	line    int
	options map[string]string
}

func (r rule) has(option string) bool {
	_, given := r.options[option]
	return given
}

// number returns an option that parseRule has checked.
func (r rule) number(option string, fallback int) int {
	if n, err := strconv.Atoi(r.options[option]); err == nil {
		return n
	}
	return fallback
}

// virtualService is a virtual service with its real servers.
type virtualService struct {
	rule
	kind, address string
	servers       []rule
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
			return nil, fmt.Errorf("%+q is not an option that ipvsadm-save writes", written)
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
			return nil, fmt.Errorf("%s needs a number, not %+q", written, words[0])
		}
		words, options[name] = words[1:], words[0]
	}
	return options, nil
}

type ruleSet struct {
	virtuals []*virtualService
	byKey    map[string]*virtualService
}

func (s *ruleSet) add(r rule) error {
	v := &virtualService{rule: r}
	for _, kind := range []string{"tcp", "udp", "sctp", "fwmark"} {
		if r.has(kind + "-service") {
			v.kind, v.address = kind, r.options[kind+"-service"]
		}
	}
	key := fmt.Sprintln(v.kind, v.address, r.has("ipv6") && v.kind == "fwmark")
	switch known := s.byKey[key]; {
	case r.has("add-service") == r.has("add-server"):
		return errors.New("a rule needs either -A or -a")
	case v.kind == "":
		return errors.New("the rule names no service")
	case r.has("add-service") && known != nil:
		return fmt.Errorf("line %d has added this service already", known.line)
	case r.has("add-service"):
		s.virtuals, s.byKey[key] = append(s.virtuals, v), v
	case known == nil:
		return errors.New("no earlier -A has added this service")
	case !r.has("real-server"):
		return errors.New("-a needs a real server after -r")
	default:
		known.servers = append(known.servers, r)
	}
	return nil
}

func parseRules(source config.Source) ([]*virtualService, error) {
	rules, err := source.PlainText()
	if err != nil {
		return nil, err
	}
	set, line := ruleSet{byKey: map[string]*virtualService{}}, 0
	for text := range strings.Lines(rules) {
		line++
		text, _, _ = strings.Cut(text, "#")
		text = strings.TrimSpace(text)
		if text == "" {
			continue
		}
		r, err := rule{line: line}, fmt.Errorf("the line is longer than %d bytes", maxLine)
		if len(text) <= maxLine {
			r.options, err = parseRule(strings.Fields(strings.TrimPrefix(text, "ipvsadm ")))
		}
		if err == nil {
			err = set.add(r)
		}
		if err != nil {
			return nil, config.Errors{{At: config.Position{File: source.File, Line: line}, Message: err.Error() + "; give the output of `ipvsadm-save -n`"}}
		}
	}
	return set.virtuals, nil
}
