package proxy

import (
	"math/rand/v2"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/wire/httpmsg"
)

// matchInput holds the parts of a request that routes match on.
type matchInput struct {
	host   string // lower case, without port or final dot
	path   string // normalised
	sent   string // the path as sent
	query  string // as sent, with its question mark
	method string
	header httpmsg.Header
	client netip.Addr

	parameters url.Values // parsed from query when a route first needs them
}

// newMatchInput takes a validated request. This is the only place where its path is normalised.
func newMatchInput(r *httpmsg.Request, client netip.Addr) (in matchInput, err error) {
	host, _ := httpmsg.SplitHost(r.Host)
	in = matchInput{host: strings.ToLower(strings.TrimSuffix(host, ".")), path: r.Target, method: r.Method, header: r.Header, client: client}
	if i := strings.IndexByte(r.Target, '?'); i >= 0 {
		in.path, in.query = r.Target[:i], r.Target[i:]
	}
	in.sent = in.path
	if in.path != "*" {
		in.path, err = httpmsg.NormalizePath(in.path)
	}
	return in, err
}

// findRoute returns the first route that matches, or nil.
func findRoute(routes []config.Route, in *matchInput) *config.Route {
	for i := range routes {
		if in.matches(&routes[i].Match) {
			return &routes[i]
		}
	}
	return nil
}

// holdsFor reports whether a condition holds for all that route's backend may take the path for.
func (in *matchInput) holdsFor(route *config.Route, condition func(*matchInput) bool) bool {
	if !route.RawPath || in.sent == in.path {
		return condition(in)
	}
	return !slices.ContainsFunc(httpmsg.PathReadings(in.sent), func(reading string) bool {
		other := *in
		other.path = reading
		return !condition(&other)
	})
}

// ambiguous reports whether the path that route passes on could mean something to a backend that
// the route does not stand for. That would carry a request past another route, such as one that refuses it.
func (in *matchInput) ambiguous(routes []config.Route, route *config.Route) bool {
	if route.RewritePath == "" && (!route.RawPath || in.sent == in.path) {
		return false
	}
	if !in.holdsFor(route, func(reading *matchInput) bool { return findRoute(routes, reading) == route }) {
		return true
	}
	// The client's dot segments must not lead out of what a rewrite puts before them.
	passed, _ := rewriteTarget(route, in)
	normal, err := httpmsg.NormalizePath(passed)
	meant, _ := rewritePath(route, in.path)
	return err != nil || normal != httpmsg.MergeSlashes(meant)
}

func (in *matchInput) matches(m *config.Match) bool {
	switch {
	case m.Hosts != nil && !matchesHost(m.Hosts, in.host),
		m.Path != "" && in.path != m.Path,
		m.Prefix != "" && !hasPathPrefix(in.path, m.Prefix),
		m.Methods != nil && !slices.Contains(m.Methods, in.method),
		m.Sources != nil && !httpmsg.InNetworks(m.Sources, in.client),
		m.Pattern != nil && !m.Pattern.MatchString(in.path):
		return false
	}
	for _, want := range m.Headers {
		if !slices.ContainsFunc(in.header, func(f httpmsg.Field) bool { return f.Is(want.Name) && valueMatches(want, f.Value) }) {
			return false
		}
	}
	for _, want := range m.HeaderPatterns {
		if !slices.ContainsFunc(in.header, func(f httpmsg.Field) bool { return f.Is(want.Name) && want.Pattern.MatchString(f.Value) }) {
			return false
		}
	}
	for _, want := range m.Cookies {
		if !slices.ContainsFunc(slices.Collect(in.header.Cookies(want.Name)), func(value string) bool { return valueMatches(want, value) }) {
			return false
		}
	}
	if m.Query != nil && in.parameters == nil {
		in.parameters, _ = url.ParseQuery(strings.TrimPrefix(in.query, "?")) // a broken parameter matches nothing
	}
	for _, want := range m.Query {
		if !slices.ContainsFunc(in.parameters[want.Name], func(value string) bool { return valueMatches(want, value) }) {
			return false
		}
	}
	return true
}

func valueMatches(want config.Pair, value string) bool {
	return want.Value == config.AnyValue || want.Value == value
}

func matchesHost(patterns []string, host string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		if parent, wild := strings.CutPrefix(pattern, "*."); wild {
			_, rest, _ := strings.Cut(host, ".")
			return rest == parent
		}
		return host == pattern
	})
}

// hasPathPrefix matches whole segments. A semicolon also ends a segment, because
// some backends read it that way.
func hasPathPrefix(path, prefix string) bool {
	rest, found := strings.CutPrefix(path, prefix)
	return found && (rest == "" || rest[0] == '/' || rest[0] == ';' || strings.HasSuffix(prefix, "/"))
}

// pickByWeight maps a hash to one of a split's pools. When weight moves from one
// of two pools to the other, hashes move only in that direction.
func pickByWeight(shares []config.WeightedPool, hash uint64) string {
	total := 0
	for _, share := range shares {
		total += share.Weight
	}
	point := int((hash >> 32) * uint64(total) >> 32)
	for _, share := range shares[:len(shares)-1] {
		point -= share.Weight
		if point < 0 {
			return share.Pool
		}
	}
	return shares[len(shares)-1].Pool
}

// choosePool picks among the route's pools by weight. A sticky session stays with its pool.
func (r *request) choosePool() string {
	shares := r.route.Pools
	if len(shares) == 1 {
		return shares[0].Pool
	}
	hash := rand.Uint64()
	for _, share := range shares {
		if belongs, key := r.service.Pools[share.Pool].StickySession(r.conn, r.message.Header); belongs && share.Weight > 0 {
			return share.Pool
		} else if key != "" {
			hash = xxhash.Sum64String("split " + key) // the prefix makes it independent of the hash that picks the backend
		}
	}
	return pickByWeight(shares, hash)
}
