package config

import (
	"reflect"
	"slices"

	"example.com/fwd/internal/policy/acl"
)

const maxRouteLimits = 8

// RouteLimit limits the requests that one route takes from each source, or with each value of a field.
type RouteLimit struct {
	Rate       acl.Rate
	Header     string // empty: by source
	Exempt     []Match
	MaxSources int
}

var routeLimitKeys = slices.Concat(bucketKeys, keyList{
	{Name: "header", Type: textType, Help: "Count for each value of this field. A request without it counts for its source."},
	{Name: "exempt", Type: listOf(matchType), Help: "Requests that meet one of these conditions are not counted."},
	{Name: "max_sources", Type: integerType(64, maxSources), Default: 65536, Help: "Sources or values that the limit tracks."},
})

func (d *decoder) routeLimits(f field) (limits []RouteLimit) {
	for _, item := range limited(f.nonEmptyList("limit"), maxRouteLimits) {
		s := section{field: item.unset()}
		if item.is(kindMapping) {
			s = section{field: item} // tokenBucket checks its keys
		}
		limit := RouteLimit{Rate: item.tokenBucket(), Header: headerName(s.get("header")), MaxSources: s.get("max_sources").integer()}
		for _, condition := range s.get("exempt").nonEmptyList("condition") {
			before := d.errorCount
			m := d.match(condition.section())
			if d.errorCount == before && reflect.ValueOf(m).IsZero() {
				d.addf(condition.line, "exempt has no condition, so nothing would be limited; write one such as {source: 10.0.0.0/8}")
			}
			limit.Exempt = append(limit.Exempt, m)
		}
		d.trackSources(item.line, limit.MaxSources)
		limits = append(limits, limit)
	}
	return limits
}
