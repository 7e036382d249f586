package l7

import (
	"iter"

	"example.com/fwd/internal/config"
	"example.com/fwd/internal/l7/proxy"
)

// Outcomes yields the services that have had clients. The loop's body must not call the tier.
func (t *Tier) Outcomes() iter.Seq2[*config.Service, proxy.Outcomes] {
	return func(yield func(*config.Service, proxy.Outcomes) bool) {
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, s := range t.services {
			if outcomes, used := s.handler.Counters.Outcomes(); used && !yield(s.config, outcomes) {
				return
			}
		}
	}
}
