package pool

import (
	"slices"
	"time"
)

// Eject takes a member out on the evidence of its own answers to requests,
// which need no probe to confirm them. The pool's passive settings decide for
// how long, and whether enough others are left. Any goroutine may call it.
func (m *Manager) Eject(target *Member, evidence string) {
	m.background(func(now time.Time) {
		p := m.pools[target.Pool]
		if p == nil {
			return
		}
		i := slices.IndexFunc(p.members, func(mem *member) bool { return mem.load == target.Load })
		if i >= 0 && p.members[i].ejectable() {
			m.eject(p.members[i], evidence, now)
		}
	})
}
