package screen

import (
	"fmt"
	"strings"
	"time"

	"example.com/fwd/internal/admin"
)

// certificateWarning is how long before a certificate's end the screen names it.
const certificateWarning = 7 * 24 * time.Hour

// http sums up the services of that mode.
func (r *renderer) http(add func(label string, st style, lines ...string)) {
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
