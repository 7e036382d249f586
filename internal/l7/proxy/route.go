package proxy

import (
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// matchInput is a request as routes see it.
type matchInput struct {
	host   string // lower case, without port or final dot
	path   string // normalised
	query  string // as sent, with its question mark
	method string
	header httpmsg.Header
	client netip.Addr

	parameters url.Values
}

// newMatchInput normalises a checked request's path. Nothing does so again.
func newMatchInput(r *httpmsg.Request, client netip.Addr) (s matchInput, err error) {
	host, _ := httpmsg.SplitHost(r.Host)
	s = matchInput{host: strings.ToLower(strings.TrimSuffix(host, ".")), path: r.Target, method: r.Method, header: r.Header, client: client}
	if i := strings.IndexByte(r.Target, '?'); i >= 0 {
		s.path, s.query = r.Target[:i], r.Target[i:]
	}
	if s.path != "*" {
		s.path, err = httpmsg.NormalizePath(s.path)
	}
	return s, err
}

// findRoute returns the first route that matches, or nil.
func findRoute(routes []config.Route, s *matchInput) *config.Route {
	for i := range routes {
		if s.matches(&routes[i].Match) {
			return &routes[i]
		}
	}
	return nil
}

func (s *matchInput) matches(m *config.Match) bool {
	switch {
	case m.Hosts != nil && !slices.ContainsFunc(m.Hosts, s.matchesHost),
		m.Path != "" && s.path != m.Path,
		m.Prefix != "" && !hasPathPrefix(s.path, m.Prefix),
		m.Methods != nil && !slices.Contains(m.Methods, s.method),
		m.Sources != nil && !slices.ContainsFunc(m.Sources, s.isFrom),
		m.Pattern != nil && !m.Pattern.MatchString(s.path):
		return false
	}
	for _, want := range m.Headers {
		if !slices.ContainsFunc(s.header, func(f httpmsg.Field) bool { return f.Is(want.Name) && valueMatches(want, f.Value) }) {
			return false
		}
	}
	if m.Query != nil && s.parameters == nil {
		s.parameters, _ = url.ParseQuery(strings.TrimPrefix(s.query, "?")) // a broken parameter matches nothing
	}
	for _, want := range m.Query {
		if !slices.ContainsFunc(s.parameters[want.Name], func(value string) bool { return valueMatches(want, value) }) {
			return false
		}
	}
	return true
}

func valueMatches(want config.Pair, value string) bool {
	return want.Value == config.AnyValue || want.Value == value
}

func (s *matchInput) isFrom(network netip.Prefix) bool { return network.Contains(s.client) }

func (s *matchInput) matchesHost(pattern string) bool {
	if parent, wild := strings.CutPrefix(pattern, "*."); wild {
		_, rest, _ := strings.Cut(s.host, ".")
		return rest == parent
	}
	return s.host == pattern
}

// hasPathPrefix matches whole segments. A semicolon ends one, as it does for some backends.
func hasPathPrefix(path, prefix string) bool {
	rest, found := strings.CutPrefix(path, prefix)
	return found && (rest == "" || rest[0] == '/' || rest[0] == ';' || strings.HasSuffix(prefix, "/"))
}
