package screen

import (
	"fmt"
	"slices"
	"strings"

	"example.com/fwd/internal/admin"
)

// routes describes the routes that change or limit requests, and the error pages served.
func (r *renderer) routes() (lines []string) {
	for _, s := range r.now.Services {
		if s.HTTP == nil {
			continue
		}
		for _, route := range s.HTTP.Routes {
			notes := slices.Clone(route.Keys)
			if route.RateLimited > 0 {
				notes = append(notes, formatSI(route.RateLimited)+" rate limited")
			}
			if len(notes) > 0 {
				lines = append(lines, fmt.Sprintf("%s %s: %s", s.Name, route.Name, strings.Join(notes, ", ")))
			}
		}
		if s.HTTP.ErrorPages > 0 {
			lines = append(lines, s.Name+": "+Count(int(s.HTTP.ErrorPages), "error page")+" served")
		}
	}
	return lines
}

// certificates counts each service's, and says when the first expires.
func (r *renderer) certificates() (lines []string) {
	for _, s := range r.now.Services {
		if s.HTTP == nil {
			continue
		}
		issued := slices.DeleteFunc(slices.Clone(s.HTTP.Certificates), func(c admin.Certificate) bool { return c.NotAfter.IsZero() })
		if len(issued) > 0 {
			first := slices.MinFunc(issued, func(a, b admin.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
			lines = append(lines, fmt.Sprintf("%s: %s, next expiry %s", s.Name, Count(len(issued), "certificate"), first.NotAfter.UTC().Format("2006-01-02")))
		}
	}
	return lines
}

func (r *renderer) bandwidths() (lines []string) {
	for _, s := range r.now.Services {
		if s.Bandwidth != "" {
			lines = append(lines, s.Name+": "+s.Bandwidth)
		}
	}
	return lines
}
