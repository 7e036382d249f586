package proxy

import (
	"slices"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/policy/acl"
)

// exceededLimit counts the request against its route's limits, and returns the first that refuses it, or nil.
func (r *request) exceededLimit() *config.RouteLimit {
	for i := range r.route.RateLimits {
		limit, state := &r.route.RateLimits[i], r.service.RouteStats[r.route]
		exempt := r.input.holdsFor(r.route, func(in *matchInput) bool {
			return slices.ContainsFunc(limit.Exempt, func(m config.Match) bool { return in.matches(&m) })
		})
		if exempt {
			continue
		}
		if admitted := r.take(state.limiters[i], limit.Header); !admitted {
			state.rateLimited.Add(1)
			return limit
		}
	}
	return nil
}

// take counts every value of the field, since the backend may read any of them. A request
// without one counts for its source, so that leaving the field out gains nothing.
func (r *request) take(limiter acl.RequestLimiter, field string) bool {
	now, counted := acl.Now(), false
	for value := range r.input.header.Values(field) {
		if value == "" {
			continue
		}
		if admitted := limiter.TakeValue(value, now); !admitted {
			return false
		}
		counted = true
	}
	if counted {
		return true
	}
	return limiter.Take(r.origin.Client, now)
}
