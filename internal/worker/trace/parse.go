package trace

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"example.com/fwd/internal/wire/packet"
)

// The limits of a filter, which workers apply to every packet.
const (
	maxTests      = 60
	maxFilterSize = 2048
)

const syntaxHelp = "use [src|dst] host, net, port or portrange; tcp, udp, icmp, icmp6, ip, ip6, syn, fin or rst; and, or, not and parentheses"

var (
	symbols  = strings.NewReplacer("(", " ( ", ")", " ) ", "&&", " and ", "||", " or ", "!", " not ")
	sides    = map[string]side{"src": source, "dst": destination}
	joins    = map[string]func(a, b Filter) Filter{"and": and, "or": or}
	kinds    = []string{"host", "net", "port", "portrange"}
	keywords = map[string]Filter{
		"ip": isFamily(true), "ip6": isFamily(false),
		"tcp": isProtocol(packet.TCP), "udp": isProtocol(packet.UDP), "icmp": isProtocol(packet.ICMPv4), "icmp6": isProtocol(packet.ICMPv6),
		"syn": hasFlag(packet.SYN), "fin": hasFlag(packet.FIN), "rst": hasFlag(packet.RST),
	}
)

// ParseFilter compiles a subset of tcpdump's filter language. As in tcpdump, `and` and `or` have
// equal precedence and associate to the left, and a bare value reuses the previous qualifiers.
func ParseFilter(text string) (Filter, error) {
	if len(text) > maxFilterSize {
		return Filter{}, fmt.Errorf("the filter is longer than %d bytes; shorten it with net or portrange", maxFilterSize)
	}
	p := parser{rest: strings.Fields(symbols.Replace(text))}
	if len(p.rest) == 0 {
		return Filter{}, nil
	}
	whole, err := p.expression()
	if err == nil && len(p.rest) > 0 {
		err = fmt.Errorf("expected `and` or `or` before %q", p.peek())
	}
	if err == nil && p.tests > maxTests {
		err = fmt.Errorf("it makes more than %d tests; shorten it with net or portrange", maxTests)
	}
	if err != nil {
		return Filter{}, fmt.Errorf("filter: %w", err)
	}
	return whole, nil
}

type parser struct {
	rest   []string
	tests  int
	latest qualifiers
}

// qualifiers are the words in front of a value, as in `tcp dst port`.
type qualifiers struct {
	keyword string
	side    side
	kind    string
}

// peek returns "" at the end.
func (p *parser) peek() string {
	if len(p.rest) == 0 {
		return ""
	}
	return p.rest[0]
}

func (p *parser) next() string {
	token := p.peek()
	p.rest = p.rest[min(1, len(p.rest)):]
	return token
}

// leaf counts a test of a packet's fields, which no malformed packet passes.
func (p *parser) leaf(f Filter) Filter {
	p.tests++
	return Filter{func(h Header) bool { return h.Parsed && f.test(h) }, f.nets}
}

func (p *parser) expression() (Filter, error) {
	left, err := p.operand()
	for err == nil && joins[p.peek()] != nil {
		var right Filter
		join := joins[p.next()]
		right, err = p.operand()
		left = join(left, right)
	}
	return left, err
}

func (p *parser) operand() (Filter, error) {
	switch p.peek() {
	case "":
		return Filter{}, errors.New("it ends where a test should follow")
	case "not":
		p.next()
		inner, err := p.operand()
		return not(inner), err
	case "(":
		p.next()
		inner, err := p.expression()
		if token := p.next(); err == nil && token != ")" {
			err = errors.New("expected `and`, `or` or a closing parenthesis")
		}
		return inner, err
	}
	return p.primitive()
}

func (p *parser) primitive() (Filter, error) {
	var q qualifiers
	if _, ok := keywords[p.peek()]; ok {
		q.keyword = p.next()
	}
	q.side = sides[p.peek()]
	if q.side != either {
		p.next()
		q.kind = "host"
	}
	if slices.Contains(kinds, p.peek()) {
		q.kind = p.next()
	}
	switch {
	case q.kind != "":
	case q.keyword != "":
		return p.leaf(keywords[q.keyword]), nil
	case p.latest.kind != "" && strings.ContainsAny(p.peek(), "0123456789:"):
		q = p.latest
	default:
		return Filter{}, fmt.Errorf("%q is not known here; %s", p.peek(), syntaxHelp)
	}
	p.latest = q
	value, err := q.valueOf(p.next())
	if q.keyword != "" {
		return and(p.leaf(keywords[q.keyword]), p.leaf(value)), err
	}
	return p.leaf(value), err
}

func (q qualifiers) valueOf(text string) (Filter, error) {
	switch q.kind {
	case "host":
		addr, err := netip.ParseAddr(text)
		addr = addr.Unmap()
		if err != nil || addr.Zone() != "" {
			return Filter{}, fmt.Errorf("host needs an IP address, not %q", text)
		}
		return q.side.inNet(netip.PrefixFrom(addr, addr.BitLen())), nil
	case "net":
		net, err := netip.ParsePrefix(text)
		if err != nil || net.Addr().Is4In6() {
			return Filter{}, fmt.Errorf("net needs a prefix such as 192.0.2.0/24, not %q", text)
		}
		return q.side.inNet(net), nil
	case "port":
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return Filter{}, fmt.Errorf("port needs a number up to 65535, not %q", text)
		}
		return q.side.inPorts(uint16(port), uint16(port)), nil
	}
	from, to, _ := strings.Cut(text, "-")
	first, firstErr := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	if firstErr != nil || lastErr != nil || first > last {
		return Filter{}, fmt.Errorf("portrange needs a range such as 8000-8099, not %q", text)
	}
	return q.side.inPorts(uint16(first), uint16(last)), nil
}
