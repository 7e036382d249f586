package snapshot

import "slices"

// Transitional returns the snapshot to publish between s and next. Workers change
// snapshots one by one, and any worker may meet any flow. So this one knows every ID
// and SNAT address of next, but creates only flows that s knows too.
func (s *Snapshot) Transitional(next *Snapshot) *Snapshot {
	between := *s
	between.Routes, between.Listeners, between.Backends = next.Routes, slices.Clone(next.Listeners), next.Backends
	// A packet must get the same listener by its flow's ID as by its address.
	for id, l := range s.Listeners {
		if l != nil {
			between.Listeners[id] = l
		}
	}
	cloned := false
	for id := range min(len(s.Backends), len(next.Backends)) {
		before, after, home := s.Backends[id].SNAT, next.Backends[id].SNAT, next.Backends[id].Home
		newTable := s.Backends[id].Load != nil && home.HasNewTable(s.Backends[id].Home)
		if slices.Equal(before, after) && !newTable {
			continue
		}
		if !cloned {
			between.Backends, cloned = slices.Clone(next.Backends), true
		}
		between.Backends[id].SNAT = usableAsBefore(after, before)
		if newTable { // a worker that is still on s could not release a hold in it
			between.Backends[id].Home = home.Closed()
		}
	}
	return &between
}

func usableAsBefore(sources, before []SNATSource) []SNATSource {
	sources = slices.Clone(sources)
	for i := range sources {
		s := &sources[i]
		s.Reserved = nil
		if at := slices.IndexFunc(before, func(b SNATSource) bool { return b.Ports == s.Ports }); at >= 0 {
			s.Reserved = before[at].Reserved
		}
	}
	return sources
}
