package anycast

import (
	"slices"
	"sync"
)

// holds are the reasons why a node that already forwards should not attract traffic yet.
// The zero value is empty. It is safe for concurrent use.
type holds struct {
	mu      sync.Mutex // guards reasons
	reasons []string
}

func (h *holds) add(reason string) (release func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.reasons = append(h.reasons, reason)
	return sync.OnceFunc(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		i := slices.Index(h.reasons, reason)
		h.reasons = slices.Delete(h.reasons, i, i+1)
	})
}

// oldest returns "" if there is none.
func (h *holds) oldest() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.reasons) == 0 {
		return ""
	}
	return h.reasons[0]
}
