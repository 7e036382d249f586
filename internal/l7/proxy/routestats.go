package proxy

import (
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
)

// RouteStats describes, counts and limits the routes of one configuration. It is not changed once it serves.
type RouteStats map[*config.Route]routeStats

type routeStats struct {
	admin.HTTPRoute
	*routeCounters
	limiters []acl.RequestLimiter // one for each of the route's RateLimits
}

type routeCounters struct {
	responses, errors, rateLimited atomic.Uint64
}

// NewRouteStats keeps the counters, and the buckets of unchanged limits, of each previous route whose
// name and condition have stayed.
func NewRouteStats(routes []config.Route, previous *Service) RouteStats {
	type key struct{ name, match string }
	kept := map[key][]routeStats{}
	for i := range previous.Routes {
		old := previous.RouteStats[&previous.Routes[i]]
		kept[key{old.Name, old.Match}] = append(kept[key{old.Name, old.Match}], old)
	}
	all := make(RouteStats, len(routes))
	for i := range routes {
		stats := routeStats{describeRoute(&routes[i]), new(routeCounters), make([]acl.RequestLimiter, len(routes[i].RateLimits))}
		if k := (key{stats.Name, stats.Match}); len(kept[k]) > 0 {
			copy(stats.limiters, kept[k][0].limiters)
			stats.routeCounters, kept[k] = kept[k][0].routeCounters, kept[k][1:]
		}
		for j, limit := range routes[i].RateLimits {
			stats.limiters[j] = stats.limiters[j].Reconfigured(limit.Rate, limit.MaxSources)
		}
		all[&routes[i]] = stats
	}
	return all
}

func (s RouteStats) countResponse(route *config.Route, status int) {
	if stats, found := s[route]; found {
		stats.responses.Add(1)
		if status/100 == 5 {
			stats.errors.Add(1)
		}
	}
}

func (s RouteStats) status(routes []config.Route) []admin.HTTPRoute {
	list := make([]admin.HTTPRoute, len(routes))
	for i := range routes {
		stats := s[&routes[i]]
		list[i] = stats.HTTPRoute
		list[i].Responses, list[i].Errors, list[i].RateLimited = stats.responses.Load(), stats.errors.Load(), stats.rateLimited.Load()
	}
	return list
}

func describeRoute(route *config.Route) admin.HTTPRoute {
	described := admin.HTTPRoute{Name: route.Name, Match: describeMatch(&route.Match)}
	for _, share := range route.Pools {
		described.Pools = append(described.Pools, admin.RoutePool{Name: share.Pool, Weight: share.Weight})
	}
	if route.Redirect != nil {
		described.Status = route.Redirect.Status
	} else if route.Respond != nil {
		described.Status = route.Respond.Status
	}
	for key, inEffect := range map[string]bool{
		"forward_path": route.RawPath, "rewrite_prefix": route.RewritePrefix != "", "rewrite_path": route.RewritePath != "",
		"rewrite_host": route.RewriteHost != "", "rewrite_location": route.RewriteLocation != nil, "rate_limit": route.RateLimits != nil,
		"error_pages": route.ErrorPages != nil, "intercept_errors": route.InterceptErrors,
		"request_headers": !reflect.ValueOf(route.RequestHeaders).IsZero(), "response_headers": !reflect.ValueOf(route.ResponseHeaders).IsZero(),
	} {
		if inEffect {
			described.Keys = append(described.Keys, key)
		}
	}
	slices.Sort(described.Keys)
	return described
}

// describeMatch leaves out what may be a secret, since the status is public: the networks, the values of headers,
// cookies and parameters, and long segments of a path, such as a webhook's token.
func describeMatch(m *config.Match) string {
	var parts []string
	add := func(key string, values ...string) {
		if text := strings.Join(values, " "); text != "" {
			parts = append(parts, key+" "+text)
		}
	}
	add("host", m.Hosts...)
	add("path", withoutTokens(m.Path))
	add("prefix", withoutTokens(m.Prefix))
	if m.Pattern != nil {
		add("regex", withoutTokens(m.Pattern.String()))
	}
	add("method", m.Methods...)
	for _, header := range m.Headers {
		add("header", header.Name)
	}
	for _, header := range m.HeaderPatterns {
		add("header_regex", header.Name)
	}
	for _, cookie := range m.Cookies {
		add("cookie", cookie.Name)
	}
	for _, parameter := range m.Query {
		add("query", parameter.Name)
	}
	if len(m.Sources) > 0 {
		add("source", "…")
	}
	return strings.Join(parts, ", ")
}

var token = regexp.MustCompile(`[^/]{16,}`)

func withoutTokens(path string) string { return token.ReplaceAllString(path, "…") }
