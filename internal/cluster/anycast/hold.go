package anycast

import (
	"slices"
	"sync"
)

// holds are the reasons for which a node that forwards should not draw traffic
// yet. The zero value has none. Any goroutine may use it.
type holds struct {
	mu      sync.Mutex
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
