// Package importer turns the output of ipvsadm-save into a configuration. Start at
// Import: parse.go reads the rules, and translate.go maps them to fwd's terms.
package importer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/config"
)

// maxRounds bounds how often the result is checked. Each round finds up to config.MaxErrors errors.
const maxRounds = 20

// Result is a configuration that passes `fwd check`, and how it differs from the rules.
type Result struct {
	Config string `json:"config"`
	Notes  []Note `json:"notes"`
}

// Note names something that has no equivalent.
type Note struct {
	Line    int    `json:"line,omitempty"`
	Message string `json:"message"`
}

type importer struct {
	notes []Note
}

func (im *importer) note(line int, format string, args ...any) {
	im.notes = append(im.notes, Note{line, fmt.Sprintf(format, args...)})
}

// Import translates rules. Its result has notes even after an error.
func Import(source config.Source, interfaces []string) (result Result, err error) {
	virtuals, err := parseRules(source)
	if err != nil {
		return result, err
	}
	im := &importer{}
	var services []*service
	named := map[string]bool{}
	for _, v := range virtuals {
		if s := im.service(v); s != nil && named[s.name] {
			im.note(s.line, "the service is left out: an earlier one is the same, spelt differently")
		} else if s != nil {
			services, named[s.name] = append(services, s), true
		}
	}
	// Of two services that overlap, the later one is dropped. Sort those for all ports
	// last, so that the more specific service is kept.
	slices.SortStableFunc(services, func(a, b *service) int { return int(min(b.listen.Port(), 1)) - int(min(a.listen.Port(), 1)) })
	result.Config, err = im.dropInvalid(services, interfaces)
	slices.SortStableFunc(im.notes, func(a, b Note) int { return cmp.Compare(a.Line, b.Line) })
	if err == nil {
		im.note(0, "IPVS rules have no interfaces, health checks or timeouts: review dataplane.interfaces, and give each pool a health key")
	} else {
		err = fmt.Errorf("%s: %w", source.File, err)
	}
	result.Notes = im.notes
	return result, err
}

// dropInvalid renders the configuration and parses it. It drops each service or server
// that causes an error, and repeats until there are none.
func (im *importer) dropInvalid(services []*service, interfaces []string) (string, error) {
	for range maxRounds {
		services = slices.DeleteFunc(services, func(s *service) bool {
			s.backends = slices.DeleteFunc(s.backends, func(b *backend) bool { return b.dropped })
			if len(s.backends) == 0 && !s.dropped {
				im.note(s.line, "the service is left out: it has no server that can be imported")
			}
			return s.dropped || len(s.backends) == 0
		})
		if len(services) == 0 {
			return "", errors.New("there is no service that can be imported; give the output of `ipvsadm-save -n`")
		}
		d := render(services, interfaces)
		_, err := config.Parse("imported", []byte(d.text.String()))
		if err == nil {
			return d.text.String(), nil
		}
		errs, _ := errors.AsType[config.Errors](err)
		for i, e := range errs {
			cause, _, _ := strings.Cut(e.Message, "; ")
			cause, _, _ = strings.Cut(cause, ", on line") // the user never sees the draft's lines
			if origin := d.origins[e.At.Line]; origin.dropped == nil && i < config.MaxErrors {
				return "", errors.New(e.Message)
			} else if origin.dropped != nil && !*origin.dropped {
				*origin.dropped = true
				im.note(origin.line, "the %s is left out: %s", origin.noun, cause)
			}
		}
	}
	return "", errors.New("too many rules have no equivalent; remove those that are named, and import the rest")
}

// draft is a rendered configuration, with the rule that each of its lines comes from.
type draft struct {
	text    strings.Builder
	lines   int
	origins map[int]origin
}

type origin struct {
	noun    string
	line    int
	dropped *bool
}

func (d *draft) add(from origin, format string, args ...any) {
	d.lines++
	d.origins[d.lines] = from
	fmt.Fprintf(&d.text, format+"\n", args...)
}

func render(services []*service, interfaces []string) *draft {
	d := &draft{origins: map[int]origin{}}
	d.add(origin{}, "dataplane:")
	d.add(origin{}, "  interfaces:")
	for _, name := range interfaces {
		d.add(origin{}, "    - %+q", name)
	}
	d.add(origin{}, "pools:")
	for _, s := range services {
		from := origin{"service", s.line, &s.dropped}
		d.add(from, "  %s:", s.name)
		d.add(from, "    policy: %s", s.policy)
		if s.persistence != "" {
			d.add(from, "    persistence: %s", s.persistence)
		}
		d.add(from, "    backends:")
		for _, b := range s.backends {
			d.add(origin{"server", b.line, &b.dropped}, "      - %s", b)
		}
	}
	d.add(origin{}, "services:")
	for _, s := range services {
		from, listen := origin{"service", s.line, &s.dropped}, s.listen.String()
		if s.listen.Port() == 0 {
			listen = strings.TrimSuffix(listen, "0") + "1-65535"
		}
		d.add(from, "  %s:", s.name)
		d.add(from, "    listen: %q", listen)
		d.add(from, "    protocol: %s", s.protocol)
		d.add(from, "    mode: %s", s.forwarding.mode)
		if s.forwarding.mode == config.ModeGUE {
			d.add(from, "    gue_port: %d", s.forwarding.guePort)
		}
		d.add(from, "    pool: %s", s.name)
	}
	return d
}

func (b *backend) String() string {
	address, keys := b.address.String(), ""
	if b.address.Port() == 0 {
		address = b.address.Addr().String()
	}
	if b.weight != 1 {
		keys += fmt.Sprint(", weight: ", b.weight)
	}
	if b.limit > 0 {
		keys += fmt.Sprint(", max_connections: ", min(b.limit, config.MaxFlows))
	}
	if b.backup {
		keys += ", backup: true"
	}
	if keys == "" {
		return strconv.Quote(address)
	}
	return fmt.Sprintf("{address: %q%s}", address, keys)
}
