package screen

import (
	"slices"

	"example.com/fwd/internal/admin"
)

var requestsHeading = headings(">REQ/S")[0]

// withRequests puts a cell before a row's last, on a balancer that has requests to count.
func (f *frame) withRequests(r row, requests cell) row {
	if !f.proxies {
		return r
	}
	return slices.Insert(r, len(r)-1, requests)
}

func (f *frame) requestRate(now, before uint64) cell { return figure(f.rate(now, before)) }

func serviceRequests(s *admin.Service) uint64 {
	if s.HTTP == nil {
		return 0
	}
	return s.HTTP.Requests
}

func backendRequests(b *admin.Backend) uint64 {
	if b.HTTP == nil {
		return 0
	}
	return b.HTTP.Requests
}
