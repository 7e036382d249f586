package importer

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/config"
)

// maxRounds bounds how often the result is checked. Each round finds up to config.MaxErrors errors.
const maxRounds = 20

const noAddress = "the service is left out: it has no address that can be imported"

// dropInvalid renders the configuration and parses it. It drops each part that
// causes an error, and repeats until there are none.
func (im *importer) dropInvalid(services []*service) (string, error) {
	for range maxRounds {
		for _, s := range services {
			im.prune(s)
		}
		services = slices.DeleteFunc(services, func(s *service) bool { return s.dropped })
		if len(services) == 0 {
			return "", errors.New("there is no service that can be imported; give an input that has virtual servers, or mend those that are named")
		}
		d := im.render(services)
		_, err := config.Parse("imported", []byte(d.text.String()))
		if err == nil {
			return d.text.String(), nil
		}
		errs, _ := errors.AsType[config.Errors](err)
		for i, e := range errs {
			if origin := d.origins[e.At.Line]; origin.dropped == nil && i < config.MaxErrors {
				return "", errors.New(e.Message)
			} else if origin.dropped != nil && !*origin.dropped {
				*origin.dropped = true
				im.note(origin.at, "the %s is left out: %s", origin.noun, causeOf(e))
			}
		}
	}
	return "", errors.New("too many rules have no equivalent; remove those that are named, and import the rest")
}

// causeOf leaves out the remedy and the lines, which are those of a draft that the user never sees.
func causeOf(e config.Error) string {
	cause := e.Message
	if end := strings.LastIndex(cause, "; "); end >= 0 {
		cause = cause[:end]
	}
	if before, _, found := strings.Cut(cause, " on line "); found {
		cause = strings.Replace(strings.TrimSuffix(before, ","), "repeats the one", "repeats another", 1)
	}
	return cause
}

// prune removes what has been dropped from a service, and drops the service if too little is left.
func (im *importer) prune(s *service) {
	s.listeners = slices.DeleteFunc(s.listeners, func(l *listener) bool { return l.dropped })
	s.backends = slices.DeleteFunc(s.backends, func(b *backend) bool { return b.dropped })
	switch {
	case s.dropped:
	case len(s.listeners) == 0:
		s.dropped = true
		im.note(s.at, noAddress)
	case !slices.ContainsFunc(s.backends, func(b *backend) bool { return !b.sorry }):
		s.dropped = true
		im.note(s.at, "the service is left out: it has no server that can be imported")
	case s.health != nil && s.health.dropped:
		s.health = standIn(s.health.at, s.health.timing)
		im.note(s.health.at, standInNote)
	}
}

// draft is a rendered configuration, with the part of the input that each of its lines comes from.
type draft struct {
	text    strings.Builder
	lines   int
	origins map[int]origin
}

type origin struct {
	noun    string
	at      config.Position
	dropped *bool
}

// add writes one line. Text from the input must have passed through yamlText.
func (d *draft) add(from origin, format string, args ...any) {
	d.lines++
	d.origins[d.lines] = from
	fmt.Fprintf(&d.text, format+"\n", args...)
}

// yamlText writes any text as one scalar of printable ASCII. Go's escapes are all YAML's too.
func yamlText(text string) string { return fmt.Sprintf("%+q", text) }

func (im *importer) render(services []*service) *draft {
	d := &draft{origins: map[int]origin{}}
	d.add(origin{}, "dataplane:")
	d.add(origin{}, "  interfaces:")
	for _, name := range im.Interfaces {
		d.add(origin{}, "    - %s", yamlText(name))
	}
	if t := im.timeouts; t.established > 0 || t.closing > 0 {
		d.add(origin{}, "  timeouts:")
		d.addSeconds(origin{}, "established", t.established)
		d.addSeconds(origin{}, "closing", t.closing)
	}
	d.add(origin{}, "pools:")
	for _, s := range services {
		d.addPool(s)
	}
	d.add(origin{}, "services:")
	taken := portsTakenBy(services)
	for _, s := range services {
		name := s.name
		for _, protocol := range []string{"tcp", "udp"} { // a firewall mark may stand for both
			if s.listens(func(l *listener) bool { return l.protocol == protocol }) {
				d.addService(s, name, protocol, taken)
				name += "-udp"
			}
		}
		if s.listens(isUDP) && !s.onePacket {
			d.addSeconds(s.origin(), "idle_timeout", im.timeouts.udp)
		}
	}
	return d
}

func (d *draft) addSeconds(from origin, key string, seconds int) {
	if seconds > 0 {
		d.add(from, "    %s: %s", key, duration(time.Duration(seconds)*time.Second))
	}
}

func (s *service) origin() origin { return origin{"service", s.at, &s.dropped} }

func (d *draft) addService(s *service, name, protocol string, taken takenPorts) {
	from := s.origin()
	d.add(from, "  %s:", name)
	if only := s.listeners[0]; len(s.listeners) == 1 && only.first != 0 {
		d.add(from, "    listen: %s", yamlText(only.String()))
	} else {
		d.add(from, "    listen:")
		for _, l := range s.listeners {
			for _, ports := range taken.ranges(*l) {
				if l.protocol == protocol {
					d.add(origin{"address", l.at, &l.dropped}, "      - %s", yamlText(ports.String()))
				}
			}
		}
	}
	d.add(from, "    protocol: %s", protocol)
	d.add(from, "    mode: %s", s.forwarding.mode)
	if s.forwarding.mode == config.ModeGUE {
		d.add(from, "    gue_port: %d", s.forwarding.guePort)
	}
	d.add(from, "    pool: %s", s.name)
}

func (d *draft) addPool(s *service) {
	from := s.origin()
	d.add(from, "  %s:", s.name)
	for _, key := range s.poolKeys {
		d.add(from, "    %s", key)
	}
	if s.health != nil {
		d.addHealth(s.health, s.listens(isUDP))
	}
	d.add(from, "    backends:")
	for _, b := range s.backends {
		d.add(origin{"server", b.at, &b.dropped}, "      - %s", b)
	}
}

func (d *draft) addHealth(c *check, udp bool) {
	from := origin{"check", c.at, &c.dropped}
	d.add(from, "    health:")
	d.add(from, "      type: %s", c.kind)
	if len(c.ports) == 1 {
		d.add(from, "      port: %d", c.ports[0])
	} else if len(c.ports) > 1 {
		d.add(from, "      port: %s", strings.ReplaceAll(fmt.Sprint(c.ports), " ", ", "))
	}
	if c.kind == config.HealthPath && udp {
		d.add(from, `      send_hex: "00"`)
		d.add(from, "      expect_reply: false")
	}
	for _, s := range c.request {
		part := origin{"check's " + s.key, s.at, &s.dropped}
		if s.key == "path" { // the default would be another page
			part = from
		}
		if !s.dropped {
			d.add(part, "      %s: %s", s.key, s.value)
		}
	}
	d.add(from, "      interval: %s", duration(c.timing.interval))
	d.add(from, "      timeout: %s", duration(c.timing.timeout))
	d.add(from, "      rise: 1")
	d.add(from, "      fall: %d", c.timing.retries+1)
	if c.timing.startsDown {
		d.add(from, "      initial_state: down")
	}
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
	if b.priority > 0 {
		keys += fmt.Sprint(", priority: ", b.priority)
	} else if b.sorry {
		keys += ", backup: true"
	}
	if b.unchecked {
		keys += ", checked: false"
	}
	if keys == "" {
		return yamlText(address)
	}
	return fmt.Sprintf("{address: %s%s}", yamlText(address), keys)
}
