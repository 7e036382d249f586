package screen

import (
	"slices"

	"example.com/fwd/internal/admin"
)

var requestsHeading = headings(">REQ/S")[0]

// withRequests puts a cell before a row's last, on a balancer that has requests to count.
func (r *renderer) withRequests(cells row, requests cell) row {
	if !r.hasHTTP {
		return cells
	}
	return slices.Insert(cells, len(cells)-1, requests)
}

func (r *renderer) requestRate(now, before uint64) cell { return numberCell(r.rate(now, before)) }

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
