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
	joins    = map[string]operation{"and": opAnd, "or": opOr}
	kinds    = []string{"host", "net", "port", "portrange"}
	keywords = map[string]step{
		"ip": {op: opIPv4}, "ip6": {op: opIPv6},
		"tcp": {op: opProtocol, value: packet.TCP}, "udp": {op: opProtocol, value: packet.UDP},
		"icmp": {op: opProtocol, value: packet.ICMPv4}, "icmp6": {op: opProtocol, value: packet.ICMPv6},
		"syn": {op: opFlag, value: packet.SYN}, "fin": {op: opFlag, value: packet.FIN}, "rst": {op: opFlag, value: packet.RST},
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
	err := p.expression()
	if err == nil && len(p.rest) > 0 {
		err = fmt.Errorf("expected `and` or `or` before %q", p.peek())
	}
	if err == nil && p.tests > maxTests {
		err = fmt.Errorf("it makes more than %d tests; shorten it with net or portrange", maxTests)
	}
	if err != nil {
		return Filter{}, fmt.Errorf("filter: %w", err)
	}
	return Filter{p.steps}, nil
}

type parser struct {
	rest   []string
	steps  []step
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

func (p *parser) emit(s step) {
	p.steps = append(p.steps, s)
	if s.op > opNot {
		p.tests++
	}
}

func (p *parser) expression() error {
	err := p.operand()
	for op, joined := joins[p.peek()]; joined && err == nil; op, joined = joins[p.peek()] {
		p.next()
		err = p.operand()
		p.emit(step{op: op})
	}
	return err
}

func (p *parser) operand() error {
	switch p.peek() {
	case "":
		return errors.New("it ends where a test should follow")
	case "not":
		p.next()
		err := p.operand()
		p.emit(step{op: opNot})
		return err
	case "(":
		p.next()
		if err := p.expression(); err != nil {
			return err
		}
		if token := p.next(); token != ")" {
			return errors.New("expected `and`, `or` or a closing parenthesis")
		}
		return nil
	}
	return p.test()
}

func (p *parser) test() error {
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
		p.emit(keywords[q.keyword])
		return nil
	case p.latest.kind != "" && strings.ContainsAny(p.peek(), "0123456789:"):
		q = p.latest
	default:
		return fmt.Errorf("%q is not known here; %s", p.peek(), syntaxHelp)
	}
	s, err := valueOf(q.kind, p.next())
	s.side, p.latest = q.side, q
	p.emit(s)
	if q.keyword != "" {
		p.emit(keywords[q.keyword])
		p.emit(step{op: opAnd})
	}
	return err
}

func valueOf(kind, text string) (step, error) {
	switch kind {
	case "host":
		addr, err := netip.ParseAddr(text)
		addr = addr.Unmap()
		if err != nil || addr.Zone() != "" {
			return step{}, fmt.Errorf("host needs an IP address, not %q", text)
		}
		return step{op: opNet, net: netip.PrefixFrom(addr, addr.BitLen())}, nil
	case "net":
		net, err := netip.ParsePrefix(text)
		if err != nil || net.Addr().Is4In6() {
			return step{}, fmt.Errorf("net needs a prefix such as 192.0.2.0/24, not %q", text)
		}
		return step{op: opNet, net: net}, nil
	case "port":
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return step{}, fmt.Errorf("port needs a number up to 65535, not %q", text)
		}
		return step{op: opPorts, first: uint16(port), last: uint16(port)}, nil
	}
	from, to, _ := strings.Cut(text, "-")
	first, firstErr := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	if firstErr != nil || lastErr != nil || first > last {
		return step{}, fmt.Errorf("portrange needs a range such as 8000-8099, not %q", text)
	}
	return step{op: opPorts, first: uint16(first), last: uint16(last)}, nil
}
