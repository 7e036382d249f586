package screen

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
)

// certificateWarning is how long before a certificate expires the screen warns of it.
const certificateWarning = 7 * 24 * time.Hour

// http adds the totals of the http services, and warnings about their certificates.
func (r *renderer) http(add addFunc) {
	responses, faults := sumHTTP(r.now)
	responsesBefore, faultsBefore := sumHTTP(r.before)
	if len(responses) > 0 {
		add("requests", normal, r.counterLines(responses, responsesBefore)...)
	}
	if len(faults) > 0 {
		add("faults", normal, r.counterLines(faults, faultsBefore)...)
	}
	var warnings []string
	for _, s := range r.now.Services {
		if s.HTTP == nil {
			continue
		}
		for _, c := range s.HTTP.Certificates {
			if names := strings.Join(c.Names, " "); c.NotAfter.IsZero() {
				warnings = append(warnings, fmt.Sprintf("%s has no certificate for %s yet; see the log", s.Name, names))
			} else if c.NotAfter.Sub(r.now.At) < certificateWarning {
				warnings = append(warnings, fmt.Sprintf("the certificate of %s for %s ends at %s", s.Name, names, c.NotAfter.Format(time.RFC3339)))
			}
		}
	}
	add("tls", yellow, warnings[:r.capLines(len(warnings))]...)
}

func sumHTTP(status *admin.Status) (responses, faults map[string]uint64) {
	responses, faults = map[string]uint64{}, map[string]uint64{}
	for _, s := range status.Services {
		if s.HTTP == nil {
			continue
		}
		for class, n := range s.HTTP.Responses {
			responses[class] += n
		}
		for cause, n := range s.HTTP.Faults {
			faults[cause] += n
		}
	}
	return responses, faults
}

var requestsHeading = headings(">REQ/S")[0]

// withRequests inserts the REQ/S cell before a row's last cell, if any service has mode http.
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
