package screen

import (
	"fmt"
	"maps"
	"slices"

	"example.com/fwd/internal/admin"
)

// http adds the totals of the proxy services.
func (r *renderer) http(add addFunc) {
	responses, faults := sumHTTP(r.now)
	responsesBefore, faultsBefore := sumHTTP(r.before)
	if len(responses) > 0 {
		add("requests", normal, r.counterLines(responses, responsesBefore)...)
	}
	if len(faults) > 0 {
		st := normal
		if r.seconds > 0 && !maps.Equal(faults, faultsBefore) {
			st = yellow
		}
		add("faults", st, r.counterLines(faults, faultsBefore)...)
	}
}

func sumHTTP(status *admin.Status) (responses, faults map[string]uint64) {
	responses, faults = map[string]uint64{}, map[string]uint64{}
	for _, s := range status.Services {
		if s.HTTP != nil {
			for class, n := range s.HTTP.Responses {
				responses[class] += n
			}
		}
		if p := s.Proxy(); p != nil {
			for cause, n := range p.Faults {
				faults[cause] += n
			}
		}
	}
	return responses, faults
}

func httpPoolNotes(p *admin.HTTPPool) (notes []string) {
	if p == nil {
		return nil
	}
	if p.MaxLoadPercent > 0 {
		notes = append(notes, fmt.Sprintf("sticks by %s up to %d%% load, %s spilled", p.Sticky, p.MaxLoadPercent, formatSI(p.Spilled)))
	} else if p.Sticky != "" {
		notes = append(notes, "sticks by "+p.Sticky)
	}
	if p.Mirror != "" {
		notes = append(notes, fmt.Sprintf("mirrors %d%% to %s: %s answered, %s failed, %s skipped",
			p.MirrorPercent, p.Mirror, formatSI(p.MirrorAnswered), formatSI(p.MirrorFailed), formatSI(p.MirrorSkipped)))
	}
	return notes
}

// withOptional inserts the REQ/S and ERRORS cells before a row's last cell, if the screen has those columns.
func (r *renderer) withOptional(cells row, requests, errors cell) row {
	if r.hasHTTP {
		cells = slices.Insert(cells, len(cells)-1, requests)
	}
	if r.hasErrors {
		cells = slices.Insert(cells, len(cells)-1, errors)
	}
	return cells
}

func (r *renderer) tableHeadings(titles ...string) row {
	optional := headings(">REQ/S", ">ERRORS")
	return r.withOptional(headings(titles...), optional[0], optional[1])
}

func hasErrors(status *admin.Status) bool {
	return slices.ContainsFunc(status.Services, func(s admin.Service) bool { return s.Errors() > 0 }) ||
		slices.ContainsFunc(status.Pools, func(p admin.Pool) bool {
			return slices.ContainsFunc(p.Backends, func(b admin.Backend) bool { return b.Errors() > 0 })
		})
}

// ifMeasured returns a number, or a dash.
func ifMeasured(measured bool, number string) cell {
	if !measured {
		number = "-"
	}
	return numberCell(number)
}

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
