package proxy

import (
	"regexp"
	"strings"
	"sync/atomic"

	"example.com/fwd/internal/admin"
	"example.com/fwd/internal/config"
)

// RouteStats describes and counts the routes of one configuration. It is not changed once it serves.
type RouteStats map[*config.Route]routeStats

type routeStats struct {
	admin.HTTPRoute
	responses, errors *atomic.Uint64
}

// NewRouteStats keeps the counters of each previous route whose name and condition have stayed.
func NewRouteStats(routes []config.Route, previous *Service) RouteStats {
	type key struct{ name, match string }
	kept := map[key][]routeStats{}
	for i := range previous.Routes {
		old := previous.RouteStats[&previous.Routes[i]]
		kept[key{old.Name, old.Match}] = append(kept[key{old.Name, old.Match}], old)
	}
	all := make(RouteStats, len(routes))
	for i := range routes {
		stats := routeStats{describeRoute(&routes[i]), new(atomic.Uint64), new(atomic.Uint64)}
		if k := (key{stats.Name, stats.Match}); len(kept[k]) > 0 {
			stats.responses, stats.errors, kept[k] = kept[k][0].responses, kept[k][0].errors, kept[k][1:]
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
		list[i].Responses, list[i].Errors = stats.responses.Load(), stats.errors.Load()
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
	return described
}

// describeMatch leaves out what may be a secret, since the status is public: the networks, the values of headers
// and parameters, and long segments of a path, such as a webhook's token.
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
