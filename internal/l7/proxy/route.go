package proxy

import (
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// Subject is a request as routes see it.
type Subject struct {
	Host   string // lower case, without port or final dot
	Path   string // normalised
	Query  string // as sent, with its question mark
	Method string
	Header httpmsg.Header
	Client netip.Addr

	parameters url.Values
}

// Describe normalises a checked request's path. Nothing does so again.
func Describe(r *httpmsg.Request, client netip.Addr) (s Subject, err error) {
	host, _ := httpmsg.SplitHost(r.Host)
	s = Subject{Host: strings.ToLower(strings.TrimSuffix(host, ".")), Path: r.Target, Method: r.Method, Header: r.Header, Client: client}
	if i := strings.IndexByte(r.Target, '?'); i >= 0 {
		s.Path, s.Query = r.Target[:i], r.Target[i:]
	}
	if s.Path != "*" {
		s.Path, err = httpmsg.Normalize(s.Path)
	}
	return s, err
}

// Find returns the first route that matches, or nil.
func Find(routes []config.Route, s *Subject) *config.Route {
	for i := range routes {
		if s.meets(&routes[i].Match) {
			return &routes[i]
		}
	}
	return nil
}

func (s *Subject) meets(m *config.Match) bool {
	switch {
	case m.Hosts != nil && !slices.ContainsFunc(m.Hosts, s.isHost),
		m.Path != "" && s.Path != m.Path,
		m.Prefix != "" && !under(s.Path, m.Prefix),
		m.Methods != nil && !slices.Contains(m.Methods, s.Method),
		m.Sources != nil && !slices.ContainsFunc(m.Sources, s.isFrom),
		m.Pattern != nil && !m.Pattern.MatchString(s.Path):
		return false
	}
	for _, want := range m.Headers {
		if !slices.ContainsFunc(s.Header, func(f httpmsg.Field) bool { return f.Is(want.Name) && accepts(want, f.Value) }) {
			return false
		}
	}
	if m.Query != nil && s.parameters == nil {
		s.parameters, _ = url.ParseQuery(strings.TrimPrefix(s.Query, "?")) // a broken parameter matches nothing
	}
	for _, want := range m.Query {
		if !slices.ContainsFunc(s.parameters[want.Name], func(value string) bool { return accepts(want, value) }) {
			return false
		}
	}
	return true
}

func accepts(want config.Pair, value string) bool {
	return want.Value == config.AnyValue || want.Value == value
}

func (s *Subject) isFrom(network netip.Prefix) bool { return network.Contains(s.Client) }

func (s *Subject) isHost(pattern string) bool {
	if parent, wild := strings.CutPrefix(pattern, "*."); wild {
		_, rest, _ := strings.Cut(s.Host, ".")
		return rest == parent
	}
	return s.Host == pattern
}

// under matches whole segments. A semicolon ends one, as it does for some backends.
func under(path, prefix string) bool {
	rest, found := strings.CutPrefix(path, prefix)
	return found && (rest == "" || rest[0] == '/' || rest[0] == ';' || strings.HasSuffix(prefix, "/"))
}
