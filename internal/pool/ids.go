package pool

// idSpace hands out dense member IDs. A released ID is quarantined until the workers have
// adopted a view without it.
type idSpace struct {
	limit       int
	issued      int // IDs below this have been used
	free        []uint32
	quarantined []quarantinedID
}

type quarantinedID struct {
	id       uint32
	absentIn uint64 // the generation of the first view without it
}

func (s *idSpace) available() int { return s.limit - s.issued + len(s.free) }

func (s *idSpace) take() uint32 {
	if last := len(s.free) - 1; last >= 0 {
		id := s.free[last]
		s.free = s.free[:last]
		return id
	}
	s.issued++
	return uint32(s.issued - 1)
}

// recycle frees the IDs that no worker can see any more, and reports whether
// there were any.
func (s *idSpace) recycle(adopted uint64) bool {
	before := len(s.free)
	for len(s.quarantined) > 0 && s.quarantined[0].absentIn <= adopted {
		s.free = append(s.free, s.quarantined[0].id)
		s.quarantined = s.quarantined[1:]
	}
	return len(s.free) > before
}
